data {
  int N;
  vector[N] days, y;
}
parameters {
  real<lower=0, upper=200> lean;
  real<lower=0, upper=300> excess;
  real<lower=1, upper=1000> half_life;
  real<lower=0, upper=20> noise;
}
model {
  y ~ normal(lean + excess * exp(-log(2) / half_life * days), noise);
}
