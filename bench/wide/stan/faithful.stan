data {
  int N;
  vector[N] y;
}
parameters {
  ordered[2] means;
  vector<lower=0>[2] sds;
  real<lower=0, upper=1> share;
}
model {
  means ~ normal([-1, 1]', 1);
  sds ~ std_normal();
  share ~ beta(2, 2);
  for (n in 1:N) {
    target += log_mix(share, normal_lpdf(y[n] | means[1], sds[1]), normal_lpdf(y[n] | means[2], sds[2]));
  }
}
