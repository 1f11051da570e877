data {
  int N, J;
  array[N] int patient_index, y;
  matrix[N, 6] design;
}
parameters {
  vector[6] effects;
  vector<lower=0>[2] scales;
  vector[J] patient;
  vector[N] visit;
}
model {
  effects ~ normal(0, 2.5);
  scales ~ std_normal();
  patient ~ normal(0, scales[1]);
  visit ~ normal(0, scales[2]);
  y ~ poisson_log_glm(design, patient[patient_index] + visit, effects);
}
