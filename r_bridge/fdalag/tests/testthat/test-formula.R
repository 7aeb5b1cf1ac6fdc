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
  refused(log(y) ~ lag_window(x, 0, 1), "'log(y)' is not the name")
  refused(y ~ lag_window(sqrt(x), 0, 1), "'sqrt(x)' is not the name")
  refused(y ~ lag_window(x, 0, 1) * z, "is not the name")
  refused(y ~ lag_window(x, 0, 1) - 1, "is not the name")
  refused(y ~ lag_window(x, 0, 1) + ., "is not the name")
  refused(y ~ z, "no lagged predictor")
  refused(~ lag_window(x, 0, 1), "two sides")
  refused(y ~ lag_window(x, 0, 1) + lag_search(x, 0, 2), "two lag terms")
  refused(y ~ lag_window(x, 1:2, 3:5), "as many of each")
  refused(y ~ lag_search(x, 5), "one shortest and one longest")
})
