# Makes expected.csv from survey.csv, which test_beyond_textbook.py's `three_levels()` generates.
library(lme4)
survey <- read.csv("survey.csv")
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))
fit <- lmer(y ~ x1 + x2 + (1 | state / area / psu), survey, control = control)
variances <- rev(as.data.frame(VarCorr(fit))$vcov)
found <- list(
  variance = c(variances[-1], variances[1]),
  coefficient = fixef(fit),
  se = sqrt(diag(as.matrix(vcov(fit)))),
  state_effect = ranef(fit)$state[, 1]
)
cat("# lme4", format(packageVersion("lme4")), "\n", file = "expected.csv")
cat("name,value\n", sprintf("%s,%.10g\n", rep(names(found), lengths(found)), unlist(found)),
  sep = "", file = "expected.csv", append = TRUE
)
