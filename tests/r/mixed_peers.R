# Rscript mixed_peers.R FILE...: lme4's and mgcv's estimates on each table of rows, as CSV.

estimates <- function(file) {
  rows <- read.csv(file)
  factors <- if ("plot" %in% names(rows)) c("plot", "observer") else c("subject", "year")
  rows[factors] <- lapply(rows[factors], factor)
  with_random <- function(pattern) reformulate(c("total", "age", sprintf(pattern, factors)), "y")
  counts <- is.integer(rows$y)
  mixed <- if (counts) {
    lme4::glmer(with_random("(1 | %s)"), rows, poisson)
  } else {
    lme4::lmer(with_random("(1 | %s)"), rows)
  }
  family <- if (counts) quasipoisson() else gaussian()
  smooth <- mgcv::gam(with_random("s(%s, bs = 're')"), family, rows, method = "REML")
  found <- function(peer, slopes, covariance, variances, scale) {
    values <- c(slopes[2:3], sqrt(diag(as.matrix(covariance)))[2:3], variances, scale)
    quantity <- c("total", "age", "total_error", "age_error", factors, "residual")
    data.frame(study = sub("[.]csv$", "", basename(file)), peer, quantity, value = unname(values))
  }
  variances <- unlist(lme4::VarCorr(mixed))[factors]
  rbind(
    found("lme4", lme4::fixef(mixed), vcov(mixed), variances, sigma(mixed)^2),
    found("mgcv", coef(smooth), vcov(smooth), smooth$reml.scale / smooth$sp, smooth$reml.scale)
  )
}

write.csv(do.call(rbind, lapply(commandArgs(TRUE), estimates)), row.names = FALSE)
