# What a user of lm(), glm() or mgcv does without thinking.

quick <- function(formula, data = wells, ...) {
  needs_python()
  fdalag(formula, data, "well", "date", time_varying = FALSE, ...)
}

test_that("update() keeps the values that the fit was made with", {
  needs_python()
  assign("last", 3, globalenv())
  assign("k", 2, globalenv())
  on.exit(rm("last", "k", envir = globalenv()))
  make <- function(last, k) {
    fdalag(head ~ lag_window(rain, 2, last) + soil, wells, time_varying = FALSE, folds = k)
  }
  fit <- unserialize(serialize(make(8, 4), NULL))
  again <- (function() suppressWarnings(update(fit, . ~ . - soil)))()
  expect_equal(again$windows$rain, c(2, 8))
  expect_equal(c(again$settings$folds, nrow(again$covariates)), c(4, 0))
  expect_equal(update(fit, seed = 1)$windows$rain, c(2, 8))
  change <- function(last) update(fit, head ~ lag_window(rain, 2, last) + soil)
  expect_equal(change(10)$windows$rain, c(2, 10))
  drop <- function(last) update(fit, . ~ . - lag_window(rain, 2, last), evaluate = FALSE)
  expect_equal(deparse(drop(8)$formula), "head ~ soil")
})

test_that("transformed variables fit as their columns do, and new data are scaled alike", {
  data <- wells
  data$heads$depth <- as.integer(data$heads$well)^2
  data$heads$kind <- as.integer(data$heads$soil)
  shift <- 10
  formula <- log(head + shift) ~ lag_window(I(2 * rain), 2, 8) + factor(kind) + scale(depth)
  fit <- quick(formula, data)
  made <- data
  made$heads <- transform(made$heads, y = log(head + 10), z = drop(scale(depth)))
  made$weather$x <- 2 * made$weather$rain
  plain <- quick(y ~ lag_window(x, 2, 8) + soil + z, made)
  expect_equal(fitted(fit), fitted(plain))
  expect_equal(fit$covariates$term, c("factor(kind)[2]", "scale(depth)"))
  expect_equal(fit$covariates$estimate, plain$covariates$estimate)

  rm(shift)
  some <- data$heads$well %in% c("w02", "w04")
  new <- list(data$heads[some, c("well", "date", "depth", "kind")], data$weather)
  new[[2]] <- subset(new[[2]], well %in% new[[1]]$well)
  expect_equal(predict(fit, new)$predicted, unname(fitted(fit)[some]))
  curved <- update(fit, . ~ . - scale(depth) + poly(depth, 2), data = data)
  expect_equal(curved$covariates$term[-1], c("poly(depth, 2)1", "poly(depth, 2)2"))
  expect_equal(predict(curved, new)$predicted, unname(fitted(curved)[some]))
})

test_that("subset leaves the history whole, and na.action is honoured", {
  needs_python()
  both <- merge(transform(wells$heads, well = as.character(well))[-4], wells$weather, all = TRUE)
  formula <- head ~ lag_window(rain, 2, 8)
  from <- function(day) fdalag(formula, both, subset = date >= day, na.action = na.exclude)
  late <- suppressWarnings(from(as.Date("2020-04-01")))
  inside <- both[both$date >= as.Date("2020-04-01"), ]
  expect_equal(nobs(late), sum(!is.na(inside$head)))
  expect_equal(fitted(late) + residuals(late), stats::setNames(inside$head, rownames(inside)))
  expect_equal(rownames(predict(late)), rownames(inside))
  expect_equal(nobs(suppressWarnings(update(late, seed = 2))), nobs(late))
  expect_error(fdalag(formula, both, na.action = na.fail), "'head' has missing values")
  expect_error(fdalag(formula, both, na.action = na.pass), "na.action must be")

  # One table without the response: every row is predicted that has its history.
  expect_warning(predicted <- predict(late, both[c("well", "date", "rain")]), "did not cover")
  expect_equal(is.na(predicted$predicted), both$date < as.Date("2020-03-09"))
  known <- fitted(late)[!is.na(fitted(late))]
  expect_equal(predicted[names(known), "predicted"], unname(known))
})

test_that("predict() gives every row of newdata, and honours or refuses each argument", {
  fit <- wells_fit()
  expected <- predict(fit, wells, level = 0.95)
  new <- wells
  new$heads$head <- NA
  expect_equal(predict(fit, new, interval = "prediction", type = "link"), expected)
  new$heads$head <- NULL
  new$heads$date[2] <- NA
  found <- suppressWarnings(predict(fit, new, interval = "none"))
  expect_equal(found$predicted, replace(expected$predicted, 2, NA))
  expect_equal(rownames(found), rownames(wells$heads))
  refused <- function(call, why) expect_error(call, why, class = "fdalag_data_error")
  refused(predict(fit, wells, se.fit = TRUE), "se.fit")
  refused(predict(fit, wells, type = "terms"), "type must be")
  refused(predict(fit, wells, interval = "confidence"), "interval must be")
  refused(predict(fit, interval = "prediction"), "needs newdata")
  refused(predict(fit, new_data = wells), "new_data")
  refused(predict(fit, wells, exclude = "soil"), "exclude")
  refused(residuals(fit, type = "pearson"), "type must be")
})

test_that("the level NA is a level", {
  data <- wells
  for (region in list(factor(c("EU", "NA")), c("EU", "NA"))) {
    data$heads$region <- region[wells$heads$soil]
    fit <- quick(head ~ lag_window(rain, 2, 8) + region, data)
    expect_equal(coef(fit, "region[NA]"), 2, tolerance = 0.02)
    expect_equal(predict(fit, data)$predicted, unname(fitted(fit)))
  }
  frame <- data.frame(subject = 1:3, region = factor(c("NA", "EU", NA)))
  expect_equal(to_frame(curves(frame))$region, frame$region[1:2])
})

test_that("set.seed() governs a simulation, unless a seed is given", {
  needs_python()
  draw <- function(state, ...) {
    set.seed(state)
    to_frame(simulate_curves("rich", 2, ...), "y")
  }
  expect_identical(draw(1), draw(1))
  expect_false(identical(draw(1), draw(2)))
  expect_identical(draw(1, seed = 5), draw(2, seed = 5))
})

test_that("anova() tests, vcov() agrees with the errors, and AIC() says what to use", {
  fit <- wells_fit()
  table <- anova(fit, draws = 19)
  expect_s3_class(table, "data.frame")
  expect_equal(table["rain", "p.value"], 1 / 20)
  expect_output(print(table), "0.05")
  expect_error(anova(fit, fit), "cv_rmse")
  expect_equal(sqrt(diag(vcov(fit))), c(`soil[clay]` = fit$covariates$std_error))
  expect_error(AIC(fit), "cv_rmse", class = "fdalag_error")
  expect_error(BIC(fit), "cv_rmse", class = "fdalag_error")
})

test_that("autoplot() draws the mean over time, with its band", {
  needs_python()
  needs_package("ggplot2")
  data <- simulate_curves("rich", 60, seed = 1)
  fit <- fdalag(y ~ lag_window(x1, 0.1, 0.4) + lag_window(x2, 0.1, 0.4), data)
  drawn <- ggplot2::autoplot(fit, name = "x1")$data
  beta <- coef(fit, "x1")
  expect_equal(drawn$at, attr(beta, "lag"))
  expect_equal(drawn$effect, unname(rowMeans(beta)))
  expect_true(all(drawn$lower < drawn$effect & drawn$effect < drawn$upper))
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  for (which in c("profile", "exposure", "surface", "cumulative")) {
    expect_silent(print(ggplot2::autoplot(fit, which)))
  }
})
