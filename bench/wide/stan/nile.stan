data {
  int N;
  vector[N] y;
}
parameters {
  real<lower=0> drift, noise;
  vector[N] level_z;
}
transformed parameters {
  vector[N] level = cumulative_sum(append_row(1000 + 300 * level_z[1], drift * level_z[2:N]));
}
model {
  drift ~ normal(0, 100);
  noise ~ normal(0, 300);
  level_z ~ std_normal();
  y ~ normal(level, noise);
}
