data {
  int N;
  vector[N] y;
}
parameters {
  vector<lower=0, upper=1>[2] stay;
  ordered[2] means;
  vector<lower=0>[2] sds;
}
model {
  // The forward algorithm, with the chance of the first state rescaled at each step.
  vector[N] first = exp(-0.5 * square((y - means[1]) / sds[1])) / sds[1];
  vector[N] second = exp(-0.5 * square((y - means[2]) / sds[2])) / sds[2];
  vector[N] totals;
  real chance = 0.5;
  for (t in 1:N) {
    real joint = chance * first[t];
    totals[t] = joint + (1 - chance) * second[t];
    chance = 1 - stay[2] + (stay[1] + stay[2] - 1) * joint / totals[t];
  }
  means ~ normal(0, 2);
  sds ~ lognormal(-1, 1);
  target += sum(log(totals));
}
