data {
  int N;
  array[N] vector[2] places;
  vector[N] y;
}
parameters {
  real<lower=0> length, amplitude, noise;
}
model {
  // PyMC adds the same jitter to the diagonal.
  matrix[N, N] covariance = add_diag(gp_matern32_cov(places, amplitude, length), square(noise) + 1e-6);
  length ~ inv_gamma(3, 6);
  amplitude ~ normal(0, 2);
  noise ~ normal(0, 0.5);
  y ~ multi_normal_cholesky(rep_vector(0, N), cholesky_decompose(covariance));
}
