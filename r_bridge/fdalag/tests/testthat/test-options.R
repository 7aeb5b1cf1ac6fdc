# Counts, random levels and the options of a term, against glm() and known truths.

# Ten years of daily values in one record. Today's x and yesterday's each weigh 0.1 in `signal`.
daily <- local({
  set.seed(1)
  n <- 3652
  days <- data.frame(date = as.Date("2001-01-01") + seq_len(n) - 1, x = stats::rnorm(n))
  days$before <- c(NA, days$x[-n])
  days$signal <- 0.1 * (days$x + days$before)
  days$people <- sample(500:1500, n, TRUE)
  days$kind <- sample(1:3, n, TRUE)
  days
})

by_year <- function(formula, data, ...) {
  needs_python()
  suppressWarnings(fdalag(formula, data, period = "year", time_varying = FALSE, ...))
}

test_that("a Poisson model with an offset and a factor is glm()'s", {
  set.seed(2)
  expected <- with(daily, people * exp(signal + kind / 5 - 4))
  daily$deaths <- suppressWarnings(stats::rpois(3652, expected))
  formula <- deaths ~ lag_window(x, 0, 1) + factor(kind) + offset(log(people))
  fit <- by_year(formula, daily, family = poisson())
  peer <- glm(deaths ~ x + before + factor(kind) + offset(log(people)), poisson(), daily)
  expect_equal(effect(fit, "x")$effect, unname(coef(peer)[2:3]), tolerance = 0.05)
  expect_equal(fit$covariates$estimate, unname(coef(peer)[4:5]), tolerance = 0.02)
  # As ratios, since a tolerance above the values would be absolute. Ours rests on ten years.
  expect_equal(unname(vcov(fit) / vcov(peer)[4:5, 4:5]), matrix(1, 2, 2), tolerance = 0.5)
  expect_equal(sigma(fit), 1, tolerance = 0.05)
  expect_equal(sqrt(diag(vcov(fit))), fit$covariates$std_error, ignore_attr = TRUE)
  limits <- do.call(rbind, confint(fit, fit$covariates$term))
  expect_equal(limits, as.matrix(fit$covariates[c("lower", "upper")]), ignore_attr = TRUE)
  new <- daily[100:200, c("date", "x", "kind", "people")]
  link <- predict(fit, new, type = "link")$predicted
  expect_equal(link[-1], unname(predict(peer, daily[101:200, ])), tolerance = 0.01)
  due <- attributable(fit, "x", reference = 0)
  expect_equal(due$part, c("total", "below", "above"))
  expect_true(due$fraction[2] < 0 && due$fraction[3] > 0)
  expect_gt(fit$cv_r2, fit$cv_r2_baseline)
  expect_named(fit$diagnostics, c("code", "predictor", "message"))
})

test_that("successes and failures give probabilities, and residuals are shares", {
  set.seed(3)
  daily$k <- suppressWarnings(stats::rbinom(3652, daily$people, stats::plogis(daily$signal - 1)))
  fit <- by_year(cbind(k, people - k) ~ lag_window(x, 0, 1), daily, family = binomial)
  peer <- glm(cbind(k, people - k) ~ x + before, binomial, daily)
  expect_equal(fitted(fit), fitted(peer), tolerance = 0.01)
  expect_equal(unname(fitted(fit) + residuals(fit)), (daily$k / daily$people)[-1])
  expect_equal(generics::augment(fit, daily)$.resid[-1], unname(residuals(fit)))
})

test_that("weights are precisions, and sigma() is the residual deviation", {
  set.seed(4)
  daily$w <- rep_len(c(1, 100), 3652)
  daily$y <- daily$signal + stats::rnorm(3652, sd = 2 / sqrt(daily$w))
  plain <- by_year(y ~ lag_window(x, 0, 1), daily)
  expect_equal(sigma(plain), sigma(lm(y ~ x + before, daily)), tolerance = 0.05)
  weighted <- suppressWarnings(update(plain, weights = 2 * w, data = daily))
  peer <- lm(y ~ x + before, daily, weights = w)
  expect_equal(effect(weighted, "x")$effect, unname(coef(peer)[2:3]), tolerance = 0.05)
  daily$y <- daily$signal + c(stats::arima.sim(list(ar = 0.8), 3652, sd = 0.6)) # whose sd is 1
  expect_equal(sigma(by_year(y ~ lag_window(x, 0, 1), daily)), 1, tolerance = 0.1)
})

test_that("a random level has its variance, and the subject's needs no naming", {
  needs_python()
  set.seed(5)
  data <- make_wells(60)
  data$heads$observer <- sample(40, nrow(data$heads), TRUE)
  level <- stats::rnorm(40)
  data$heads$head <- data$heads$head + level[data$heads$observer]
  fit <- fdalag(head ~ lag_window(rain, 2, 8) + soil + (1 | observer) + (1 | well), data)
  expect_equal(with(fit$variances, variance[component == "observer"]), var(level), tolerance = 0.2)
})

test_that("a non-linear term turns where it should, and is drawn", {
  set.seed(6)
  daily$y <- (daily$x - 0.5)^2 + stats::rnorm(3652, sd = 0.3)
  fit <- by_year(y ~ lag_search(x, 0, 4, nonlinear = TRUE), daily)
  total <- effect(fit, "x", at = c(-1.5, 1.5), reference = 0.5, total = TRUE)
  expect_equal(total$effect, c(4, 1), tolerance = 0.1)
  expect_equal(attr(effect(fit, "x"), "reference"), 0.5, tolerance = 0.15)
  expect_true(fit$terms$nonlinear)
  expect_true(is.na(generics::tidy(fit, conf.int = TRUE)$conf.low))
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_silent(plot(fit))
  expect_silent(print(ggplot2::autoplot(fit, "exposure")))
  expect_error(plot(fit, "cumulative"), "same at all times")
  ends <- signif(stats::quantile(daily$x, c(0.01, 0.99), names = FALSE), 2)
  drawn <- as.double(sub("x = ", "", unique(ggplot2::autoplot(fit)$data$curve)))
  expect_equal(drawn, ends, tolerance = 0.05)
  surface <- generics::tidy(fit, "surfaces", conf.int = TRUE)
  expect_named(surface, c("term", "lag", "value", "estimate", "conf.low", "conf.high"))
  expect_equal(surface$estimate, with(surface, (value - 0.5)^2 * (lag == 0)), tolerance = 0.1)
})

test_that("groups have their own effects, and a test tells them apart", {
  needs_python()
  data <- wells
  data$heads$head <- ifelse(data$heads$soil == "clay", 2, 1) * data$heads$head
  fit <- fdalag(head ~ lag_window(rain, 2, 8, by = soil) + soil, data, time_varying = FALSE)
  total <- effect(fit, "rain", total = TRUE)
  expect_equal(total$effect[match(c("sand", "clay"), total$group)], c(6, 12), tolerance = 0.05)
  expect_equal(test_effect(fit, "rain", 19, between = TRUE)$p.value, 0.05)
  expect_setequal(ggplot2::autoplot(fit)$data$curve, c("sand", "clay"))
  surface <- generics::tidy(fit, "surfaces", conf.int = TRUE)
  middle <- surface[surface$lag == 5, ]
  expect_equal(middle$estimate, ifelse(middle$group == "clay", 2, 1), tolerance = 0.1)
  expect_true(all(middle$conf.low < middle$estimate & middle$estimate < middle$conf.high))
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_silent(plot(fit, c("profile", "exposure", "surface"), time = "2020-04-01"))
  expect_silent(print(ggplot2::autoplot(fit, "surface")))
})

test_that("log() of a variable in a file is that of its column, and options reach Python", {
  needs_python()
  formula <- log(discharge) ~ lag_window(sqrt(precip), 0, 20)
  river <- to_frame(example_file("fulda"), c("precip", "discharge"))
  from_file <- by_year(formula, example_file("fulda"), trend = FALSE, accumulates = FALSE)
  from_frame <- by_year(formula, river, trend = FALSE)
  expect_equal(unname(fitted(from_file)), unname(fitted(from_frame)))
  expect_false(from_file$settings$trend)
  expect_equal(predict(from_file, river)$predicted, predict(from_frame, river)$predicted)
})
