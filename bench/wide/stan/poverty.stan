data {
  int N, K;
  matrix[N, K] design;
  array[N] int answer_index;
}
parameters {
  vector[K] effects;
  ordered[2] cuts;
}
model {
  effects ~ normal(0, 2.5);
  answer_index ~ ordered_logistic_glm(design, effects, cuts);
}
