data {
  int N, J;
  array[N] int herd_index, period_index, cattle, y;
}
parameters {
  vector[4] period;
  vector<lower=0>[2] scales;
  vector[J] herd_decentered;
  vector[N] visit_decentered;
}
transformed parameters {
  vector[J] herd = scales[1] * herd_decentered;
  vector[N] visit = scales[2] * visit_decentered;
}
model {
  period ~ normal(0, 5);
  scales ~ std_normal();
  herd_decentered ~ std_normal();
  visit_decentered ~ std_normal();
  y ~ binomial_logit(cattle, period[period_index] + herd[herd_index] + visit);
}
