data {
  int N, J, K;
  array[N] int person_index, item_index, y;
}
parameters {
  vector[J] theta;
  real mu_a, mu_b;
  real<lower=0> sd_a, sd_b;
  vector<lower=0>[K] a;
  vector[K] b;
}
model {
  theta ~ std_normal();
  mu_a ~ std_normal();
  sd_a ~ std_normal();
  mu_b ~ normal(0, 2);
  sd_b ~ normal(0, 2);
  a ~ lognormal(mu_a, sd_a);
  b ~ normal(mu_b, sd_b);
  y ~ bernoulli_logit(a[item_index] .* (theta[person_index] - b[item_index]));
}
