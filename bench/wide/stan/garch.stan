data {
  int N;
  vector[N] y;
}
parameters {
  real mean;
  real<lower=0> base, freedom;
  real<lower=0, upper=1> memory;
  real<lower=0, upper=1 - memory> reaction;
}
model {
  vector[N] news = base + reaction * square(y - mean);
  vector[N] variances;
  variances[1] = 1;
  for (t in 2:N) {
    variances[t] = news[t - 1] + memory * variances[t - 1];
  }
  mean ~ std_normal();
  base ~ std_normal();
  reaction ~ uniform(0, 1 - memory);
  freedom ~ gamma(2, 0.1);
  y ~ student_t(freedom, mean, sqrt(variances));
}
