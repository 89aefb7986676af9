# Writes the three CSV files of this folder. Run here with `Rscript estimate.R`.
# They were made with survey 4.1-1 and mitools 2.4.
library(survey)
library(mitools)
set.seed(1)

# Six strata of four PSUs of five households. Town a has two PSUs, and b four of two strata.
d <- expand.grid(household = 1:5, psu = 1:24)
d$stratum <- (d$psu - 1) %/% 4 + 1
d$pair <- (d$psu - 1) %/% 2 + 1
d$town <- letters[(d$psu + 1) %/% 4 + 1]
d$size <- rpois(120, 2) + 1
d$weight <- round(runif(120, 20, 60))
level <- 6.5 + rnorm(24, 0, 0.25)[d$psu] + rnorm(120, 0, 0.5)
is_imputed <- runif(120) < 0.3
for (m in 1:4) d[[paste0("y", m)]] <- round(exp(level + is_imputed * rnorm(120, 0, 0.4)), 1)

design <- function(strata) svydesign(~psu, strata = strata, weights = ~weight, data = d)
factors <- list(
  jk1 = as.svrepdesign(design(NULL), "JK1"),
  jkn = as.svrepdesign(design(~stratum), "JKn"),
  brr = as.svrepdesign(design(~pair), "BRR"),
  fay = as.svrepdesign(design(~pair), "Fay", fay.rho = 0.3),
  bootstrap = as.svrepdesign(design(~stratum), "subbootstrap", replicates = 30)
)
by_psu <- lapply(factors, function(r) as.matrix(weights(r, "replication"))[d$household == 1, ])
# Calibrated replicates: every household's factor differs, and some are negative.
noise <- outer(d$size - 3, sin(1:16)) / 10
by_psu <- lapply(by_psu, function(x) unname(round(x, 6)))
repweights <- lapply(by_psu, function(x) x[d$psu, ])
repweights$negative <- repweights$brr + noise

options <- list(
  jk1 = list(type = "JK1", scale = 23 / 24),
  jkn = list(type = "JKn", scale = 1, rscales = rep(3 / 4, 24)),
  brr = list(type = "BRR"),
  fay = list(type = "Fay", rho = 0.3),
  bootstrap = list(type = "bootstrap"),
  negative = list(type = "other", scale = 1 / 16, rscales = rep(c(0.8, 1.2), 8))
)
gini <- function(w, data) {
  sum(outer(w, w) * abs(outer(data$y, data$y, "-"))) / (2 * sum(w) * sum(w * data$y))
}
replicated <- function(name, mse, y = d$y1) {
  data <- cbind(d, y = y, poor = as.numeric(y < 600))
  do.call(svrepdesign, c(options[[name]], list(
    data = data, weights = d$weight * d$size, repweights = repweights[[name]],
    combined.weights = FALSE, mse = mse
  )))
}
within <- function(r, place) if (place == "all") r else r[r$variables$town == place, ]
estimators <- list(
  mean = function(r) svymean(~y, r),
  fgt0 = function(r) svymean(~poor, r),
  n_poor = function(r) svytotal(~poor, r),
  gini = function(r) withReplicates(r, gini),
  q50 = function(r) svyquantile(~y, r, 0.5, qrule = "hf2")
)

rows <- list()
add <- function(case, centre, place, indicator, estimate, mse, df) {
  rows[[length(rows) + 1]] <<- data.frame(case, centre, place, indicator, estimate, mse, df)
}
for (place in c("all", "a", "b")) for (indicator in names(estimators)) {
  for (name in names(options)) for (mse in c(FALSE, TRUE)) {
    r <- within(replicated(name, mse), place)
    found <- suppressWarnings(estimators[[indicator]](r))
    centre <- if (mse) "estimate" else "mean"
    add(name, centre, place, indicator, unname(coef(found)), unname(SE(found))^2, degf(r))
  }
  found <- lapply(1:4, function(m) {
    estimators[[indicator]](within(replicated("jkn", FALSE, d[[paste0("y", m)]]), place))
  })
  both <- MIcombine(lapply(found, coef), lapply(found, function(f) as.matrix(SE(f)^2)))
  add("imputed", "mean", place, indicator, unname(coef(both)), c(vcov(both)), unname(both$df))
}

save <- function(table, file) write.csv(table, file, row.names = FALSE, quote = FALSE, na = "")
save(d, "survey.csv")
save(cbind(psu = 1:24, as.data.frame(by_psu)), "factors.csv")
save(do.call(rbind, rows), "expected.csv")
