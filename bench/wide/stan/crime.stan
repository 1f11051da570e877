data {
  int N, K;
  matrix[N, K] design;
  vector[N] y;
}
parameters {
  real level;
  real<lower=0> overall, noise;
  vector<lower=0>[K] local;
  vector[K] effects_z;
}
transformed parameters {
  vector[K] effects = overall * local .* effects_z;
}
model {
  level ~ std_normal();
  overall ~ cauchy(0, 0.2);
  local ~ cauchy(0, 1);
  effects_z ~ std_normal();
  noise ~ std_normal();
  y ~ normal_id_glm(design, level, effects, noise);
}
