expect_rows <- function(fit, frame, response) {
  expect_equal(fitted(fit) + residuals(fit), stats::setNames(frame[[response]], rownames(frame)))
}

test_that("the known window, effect and covariate are found", {
  fit <- wells_fit()
  expect_equal(fit$windows, list(rain = c(2, 8)))
  expect_equal(unname(rowMeans(coef(fit, "rain"))), rain_weights, tolerance = 0.05)
  expect_equal(range(attr(coef(fit, "rain"), "lag")), c(2, 8))
  expect_s3_class(attr(coef(fit)$rain, "time"), c("Date", "POSIXct"))
  expect_equal(coef(fit, "soil[clay]"), 2, tolerance = 0.02)
  expect_equal(mean(coef(fit, "(Intercept)")), 10, tolerance = 0.01)
  expect_equal(mean(cumulative(fit, "rain")$effect), 6, tolerance = 0.01)
  expect_output(print(fit), "rain +2 +8")
  expect_output(print(summary(fit)), "rain: window 2")
})

test_that("fitted values and predictions follow the data's own rows", {
  fit <- wells_fit()
  expect_equal(nobs(fit), nrow(wells$heads))
  expect_rows(fit, wells$heads, "head")
  expect_gt(sd(residuals(fit, cross_validated = TRUE)), sd(residuals(fit)))
  expect_equal(predict(fit), predict(fit, wells))

  new <- make_wells(3, seed = 2)
  new$heads$head[2] <- NA
  predicted <- predict(fit, new, level = 0.9)
  expect_named(predicted, c("subject", "time", "predicted", "lower", "upper"))
  expect_identical(predicted$subject, new$heads$well)
  expect_identical(predicted$time, new$heads$date)
  expect_lt(max(abs(predicted$predicted - make_wells(3, seed = 2)$heads$head)), 0.25)
})

test_that("one subject is predicted at one time, and NA marks missing history", {
  one <- list(wells$weather[wells$weather$well == "w02", ], data.frame(well = "w02", soil = "clay"))
  day <- as.Date("2020-04-04")
  truth <- wells$heads$head[wells$heads$well == "w02" & wells$heads$date == day]
  expected <- data.frame(subject = "w02", time = day, predicted = truth)
  expect_equal(predict(wells_fit(), one, times = day), expected, tolerance = 0.03)
  expect_identical(predict(wells_fit(), one, times = day - c(33, 0))$predicted[1], NA_real_)
})

test_that("intervals hold the truth, and the test finds the effect", {
  fit <- wells_fit()
  band <- confint(fit, "rain", level = 0.99, simultaneous = TRUE)
  expect_equal(dim(band), c(2, dim(coef(fit, "rain"))))
  expect_true(all(band["lower", , ] <= coef(fit, "rain") & coef(fit, "rain") <= band["upper", , ]))
  expect_gt(mean(band["lower", , ] < rain_weights & rain_weights < band["upper", , ]), 0.9)
  clay <- confint(fit, level = 0.99)$`soil[clay]`
  expect_true(clay[["lower"]] < 2 && 2 < clay[["upper"]])
  ends <- window_intervals(fit)
  expect_true(with(ends, start_low <= 2 && 2 <= start_high && end_low <= 8 && 8 <= end_high))
  test <- test_effect(fit, "rain", draws = 19)
  expect_s3_class(test, "htest")
  expect_equal(test$p.value, 1 / 20)
})

test_that("broom's verbs work", {
  needs_package("generics")
  fit <- wells_fit()
  terms <- generics::tidy(fit, conf.int = TRUE)
  expect_equal(terms$term, c("rain", "soil[clay]"))
  expect_equal(terms$estimate, c(6, 2), tolerance = 0.02)
  expect_equal(terms$end, c(8, NA))
  expect_equal(terms$conf.low[2], confint(fit, "soil[clay]")[["lower"]])
  expect_true(terms$conf.low[1] < 6 && 6 < terms$conf.high[1] && terms$conf.high[1] < 6.5)
  surfaces <- generics::tidy(fit, "surfaces", conf.int = TRUE)
  expect_equal(surfaces$estimate, as.vector(coef(fit, "rain")))
  expect_true(all(surfaces$conf.low < surfaces$conf.high))
  expect_equal(generics::glance(fit)$nobs, nobs(fit))
  expect_equal(generics::augment(fit)$.resid, unname(residuals(fit)))
  gappy <- wells
  gappy$heads$head[1] <- NA
  added <- generics::augment(fit, newdata = gappy, level = 0.9)
  expect_named(added, c(names(wells$heads), ".fitted", ".lower", ".upper", ".resid"))
  expect_equal(added$.fitted, unname(fitted(fit)))
  expect_equal(which(is.na(added$.resid)), 1)
  read <- generics::augment(fit, newdata = curves(wells, "well"))
  expect_equal(sort(read$.resid), sort(unname(residuals(fit))))
})

test_that("every plot draws, and leaves the device as it was", {
  fit <- wells_fit()
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  plot(fit, c("profile", "surface", "cumulative", "selection", "fitted"))
  expect_equal(graphics::par("mfrow"), c(1, 1))
  plot(fit, "profile", time = as.Date("2020-04-01"), xaxs = "i")
  expect_equal(graphics::par("usr")[1:2], c(2, 8))
})

test_that("options, candidates and lags with units reach Python", {
  needs_python()
  data <- wells
  names(data$weather)[3] <- "r\u00e9gen'); stop(1) #"
  data$heads$soil <- c("1", "2")[data$heads$soil]
  data$heads$plot <- (as.integer(data$heads$well) - 1) %/% 2
  end <- as.difftime(8, units = "days")
  formula <- head ~ lag_window("r\u00e9gen'); stop(1) #", c("0d", "48h"), end) + soil
  fit <- suppressWarnings(fdalag(formula, data, "well",
    joint = TRUE, folds = 4, groups = "plot", time_varying = FALSE, seed = 3
  ))
  expect_equal(unname(fit$windows), list(c(2, 8)))
  expect_equal(names(fit$windows), names(data$weather)[3])
  expect_equal(fit$covariates$term, "soil[2]")
  given <- list(folds = 4, groups = "plot", seed = 3, time_varying = FALSE)
  expect_equal(fit$settings[names(given)], given)
  expect_equal(fit$n_groups, 12)
})

test_that("a matrix explains one value a subject", {
  needs_python()
  set.seed(3)
  x <- matrix(stats::rnorm(40 * 30), 40)
  y <- x[, 20:26] %*% c(0.5, 1, 1, 1, 1, 1, 0.5) + stats::rnorm(40, sd = 0.05)
  fit <- fdalag(y ~ lag_search(x, 0, 20, 2), list(y = drop(y), x = x), time = 1:30)
  expect_equal(fit$windows$x, c(4, 10))
  expect_equal(predict(fit, list(x = x), time = 1:30)$predicted, drop(y), tolerance = 0.05)
})

test_that("yearly rows keep their order, and those without history or covariate are left out", {
  needs_python()
  set.seed(4)
  climate <- data.frame(date = as.Date("1990-01-10") + 0:10956, temp = stats::rnorm(10957))
  birds <- data.frame(subject = letters[1:2], year = sample(1990:2019))
  days <- as.Date(paste0(birds$year, "-01-20"))
  birds$mass <- sapply(days, function(day) sum(climate$temp[climate$date %in% (day - 0:15)]))
  formula <- mass ~ lag_window(temp, 0, 15)
  fit <- suppressWarnings(
    fdalag(formula, list(birds, climate), period = "year", reference_day = "01-20")
  )
  kept <- birds[birds$year > 1990, ]
  expect_rows(fit, kept, "mass")

  data <- wells
  data$heads$soil[data$heads$well == "w05"] <- NA
  fit <- suppressWarnings(fdalag(head ~ lag_window(rain, 2, 8) + soil, data))
  kept <- stats::na.omit(data$heads)
  expect_rows(fit, kept, "head")
})

test_that("Python's errors and warnings are R conditions with our message", {
  needs_python()
  error <- expect_error(fdalag(head ~ lag_window(rain, 8, 2), wells), class = "fdalag_data_error")
  expect_match(conditionMessage(error), "^The window of 'rain' is reversed")
  expect_error(fdalag(head ~ lag_window(rian, 2, 8), wells), "rain", class = "fdalag_error")
  expect_error(fdalag(head ~ lag_window(rain, 2, 8), wells, fold = 3), "'fold'")
  expect_error(coef(wells_fit(), "snow"), "It has", class = "fdalag_data_error")
  early <- as.Date("2020-03-02")
  expect_warning(predict(wells_fit(), wells, times = early), "^Every", class = "fdalag_warning")
})

test_that("a model file predicts identically, and ncdf4 reads its coefficients", {
  needs_package("ncdf4")
  fit <- wells_fit()
  path <- save_model(fit, tempfile(fileext = ".nc"), keep_data = FALSE)
  loaded <- load_model(path)
  expect_identical(predict(loaded, wells), predict(fit, wells))
  expect_error(fitted(loaded), "without its data", class = "fdalag_error")
  file <- ncdf4::nc_open(path)
  on.exit(ncdf4::nc_close(file))
  expect_equal(as.vector(t(ncdf4::ncvar_get(file, "coef_rain"))), as.vector(coef(fit, "rain")))
})

test_that("a report and Python's figures are written", {
  figure <- save_plot(wells_fit(), tempfile(fileext = ".svg"), kind = "curves", subjects = "w03")
  expect_true(any(grepl("w03", readLines(figure), fixed = TRUE)))
  page <- readLines(report(wells_fit(), tempfile(fileext = ".html")), warn = FALSE)
  expect_true(any(grepl("<title>.*head", page, useBytes = TRUE)))
})

test_that("a map has a row a cell", {
  needs_python()
  wanted <- matrix(FALSE, 33, 36)
  wanted[16, 18] <- TRUE
  formula <- t_anom ~ lag_window(v_anom, "0h", "24h")
  cells <- suppressWarnings(fit_map(formula, example_file("storm1996"),
    period = "day", time_varying = FALSE, mask = wanted, workers = 1
  ))
  expect_equal(nrow(cells), 33 * 36)
  fitted <- cells[cells$status != "masked", ]
  expect_equal(c(fitted$lat, fitted$lon), c(unique(cells$lat)[16], unique(cells$lon)[18]))
  expect_equal(fitted$v_anom_window_end, 1)
  expect_equal(readChar(save_plot(cells, tempfile(fileext = ".pdf"), name = "cv_r2"), 4), "%PDF")
})
