data {
  int N, J;
  array[N] int subject_index;
  vector[N] days, y;
}
parameters {
  vector[2] means;
  vector<lower=0>[2] scales;
  cholesky_factor_corr[2] correlation;
  matrix[J, 2] lines_z;
  real<lower=0> noise;
}
transformed parameters {
  matrix[J, 2] lines = rep_matrix(means', J) + lines_z * diag_pre_multiply(scales, correlation)';
}
model {
  means ~ normal([250, 0]', [100, 20]');
  scales ~ normal(0, 50);
  correlation ~ lkj_corr_cholesky(2);
  to_vector(lines_z) ~ std_normal();
  noise ~ normal(0, 50);
  y ~ normal(lines[subject_index, 1] + lines[subject_index, 2] .* days, noise);
}
