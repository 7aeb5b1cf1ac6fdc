test_that("terms are read as names, and lags are evaluated where the formula was written", {
  longest <- 9
  model <- read_formula(
    `log flow` ~ fdalag::lag_search(`rain (mm)`, 0, longest) + (lag_window("t", c(0, 1), 5) + soil),
    FALSE
  )
  expect_equal(model$response, "log flow")
  expect_equal(model$covariates, list("soil"))
  expect_equal(model$lags[[1]], list(name = "rain (mm)", search = list(0, 9, NULL)))
  expect_equal(model$lags[[2]]$windows, list(list(0, 5), list(1, 5)))
})

test_that("what the model cannot mean is refused", {
  refused <- function(formula, message) {
    expect_error(read_formula(formula, FALSE), message, class = "fdalag_data_error", fixed = TRUE)
  }
  refused(y ~ log(lag_window(x, 0, 1)), "Transform the predictor inside")
  refused(y ~ lag_window(x, 0, 1) * z, "joined by + alone")
  refused(y ~ lag_window(x, 0, 1) - 1, "joined by + alone")
  refused(y ~ lag_window(x, 0, 1) + a:b, "I(a * b)")
  refused(y ~ lag_window(x, 0, 1) + s(z), "splines::ns")
  refused(y ~ lag_window(x, 0, 1) + (z | g), "Only levels can be random")
  refused(y ~ lag_window(x, 0, 1) + ., "is not a term")
  refused(y ~ lag_window(x, 0, 1) + 0, "is not a term")
  refused(y ~ z, "no lagged predictor")
  refused(~ lag_window(x, 0, 1), "two sides")
  refused(y ~ lag_window(x, 0, 1) + lag_search(x, 0, 2), "two lag terms")
  refused(y ~ lag_window(x, 1:2, 3:5), "as many of each")
  refused(y ~ lag_search(x, 5), "one shortest and one longest")
})

request_for <- function(formula, data, family = "gaussian", ...) {
  model_request(formula, read_sources(data, named_options()), family, FALSE, list(...))
}

counts <- data.frame(
  time = 1:4, k = c(0, 2, 1, 3), n = c(4, 4, 5, 5), x = c(1, 4, 9, 16), a = c(1, 1, 2, 2), b = 1:2
)

test_that("counts, offsets, random levels and a term's options become Python's arguments", {
  request <- request_for(
    cbind(k, n - k) ~ lag_search(sqrt(x), 0, 2, nonlinear = TRUE, by = factor(a)) + (1 | a / b) +
      offset(log(n)) + offset(b),
    counts, "binomial",
    weights = quote(1 / n)
  )
  frame <- request$sources[[1]]
  expect_equal(request$model$response, "k")
  expect_equal(request$model$lags[[1]]$options, list(nonlinear = TRUE, by = "factor(a)"))
  expect_equal(request$options[c("trials", "family")], list(trials = "n", family = "binomial"))
  expect_equal(request$options$random, list("a", "interaction(a, b)"))
  expect_equal(nlevels(frame[["interaction(a, b)"]]), 4)
  expect_equal(frame[[request$options$offset]], log(counts$n) + counts$b)
  expect_equal(frame[[request$options$weights]], 1 / counts$n)
  expect_equal(frame[["sqrt(x)"]], 1:4)

  request <- request_for(cbind(k, n) ~ lag_window(x, 0, 2), counts, "binomial")
  expect_equal(request$sources[[1]][[request$options$trials]], counts$k + counts$n)
  expect_error(request_for(cbind(k, n) ~ lag_window(x, 0, 2), counts), "binomial")
  request <- request_for(factor(b) ~ lag_window(x, 0, 2), counts, "binomial")
  expect_equal(request$sources[[1]][["factor(b)"]], counts$b == 2)
})

test_that("variables in files are left to Python, and never taken from the workspace", {
  flow <- 1:3
  request <- request_for(log(flow) ~ lag_window(sqrt(rain), 0, 2), "river.nc")
  expect_equal(request$model$response, "log(flow)")
  expect_equal(request$model$lags[[1]]$name, "sqrt(rain)")
  expect_error(request_for(I(flow^2) ~ lag_window(rain, 0, 2), "river.nc"), "to_frame")
  apart <- list(counts, data.frame(time = 1:4, z = 1))
  expect_error(request_for(I(k / z) ~ lag_window(x, 0, 2), apart), "one data frame")
})

test_that("families are read as glm() reads them, and other links are refused", {
  needs_package("mgcv")
  families <- list(gaussian, "poisson", quasipoisson(), binomial(), mgcv::nb(), "negative_binomial")
  expected <- c("gaussian", "poisson", "poisson", "binomial", rep("negative_binomial", 2))
  expect_equal(vapply(families, read_family, ""), expected)
  expect_error(read_family(binomial("probit")), "logit link only")
  expect_error(read_family(mgcv::nb(2)), "always estimated")
  expect_error(read_family(Gamma()), "family must be")
})
