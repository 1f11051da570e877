data {
  int N, J;
  array[N] int county_index;
  vector[J] uranium;
  vector[N] storey, y;
}
parameters {
  vector[3] means;
  vector<lower=0>[3] scales;
  vector[J] level_z, slope_z;
}
transformed parameters {
  vector[J] level = means[1] + means[2] * uranium + scales[1] * level_z;
  vector[J] slope = means[3] + scales[2] * slope_z;
}
model {
  means ~ normal(0, 10);
  scales ~ exponential(1);
  level_z ~ std_normal();
  slope_z ~ std_normal();
  y ~ normal(level[county_index] + slope[county_index] .* storey, scales[3]);
}
