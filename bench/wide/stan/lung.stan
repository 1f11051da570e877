data {
  int N;
  matrix[N, 4] design;
  vector[N] years, died;
}
transformed data {
  vector[N] log_years = log(years);
}
parameters {
  vector[4] effects;
  real<lower=0> shape;
}
model {
  vector[N] log_cumulative_hazard = shape * (log_years - design * effects);
  effects ~ normal(0, 2);
  shape ~ gamma(2, 1);
  target += dot_product(died, log(shape) + log_cumulative_hazard) - sum(exp(log_cumulative_hazard));
}
