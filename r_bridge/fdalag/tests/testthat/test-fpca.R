sparse_curves <- function(n = 60) {
  set.seed(1)
  scores <- stats::setNames(stats::rnorm(n, sd = 2), seq_len(n))
  times <- lapply(scores, function(score) sort(stats::runif(8)))
  curve <- function(score, t) t + score * sqrt(2) * sin(pi * t) + stats::rnorm(8, sd = 0.2)
  list(Ly = Map(curve, scores, times), Lt = times, scores = scores)
}

test_that("fdapace's lists give scores in their own order", {
  needs_python()
  data <- sparse_curves()
  data$Ly[[5]] <- data$Lt[[5]] <- numeric()
  result <- fpca(data$Ly, data$Lt, n_components = 1, grid = 21)
  expect_equal(rownames(result$scores), names(data$scores))
  expect_gt(cor(result$scores[-5, 1], data$scores[-5]), 0.99)
  expect_equal(result$scores[5, 1], 0)
  expect_equal(result$eigenfunctions[, 1], sqrt(2) * sin(pi * result$time), tolerance = 0.15)
  expect_output(print(result), "60 subjects")

  result <- unserialize(serialize(result, NULL))
  expect_equal(predict(result, data[1:2], "scores"), result$scores)
  expect_equal(predict(result, data[1:2]), fitted(result))
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_identical(plot(result), result)
  figure <- save_plot(result, tempfile(fileext = ".pdf"), kind = "curves", data = data[1:2])
  expect_equal(readChar(figure, 4), "%PDF")
  expect_error(fpca(data$Ly, data$Lt, kernal = "x"), "kernel", class = "fdalag_data_error")
})

test_that("the smoothers are weighted least squares", {
  needs_python()
  data <- sparse_curves()[1:2]
  y <- unlist(data$Ly)
  t <- unlist(data$Lt) - 0.4
  smooth <- smooth_mean(data, bandwidth = 0.1, grid = c(0.4, 0.6))
  expect_equal(smooth[1], coef(lm(y ~ t, weights = stats::dnorm(t / 0.1)))[[1]])
  expect_equal(attr(smooth, "time"), c(0.4, 0.6))
  surface <- smooth_covariance(data, bandwidth = 0.2, grid = 5)
  expect_equal(as.vector(surface), as.vector(t(surface)))
  doubled <- list(Ly = lapply(data$Ly, `*`, 2), Lt = data$Lt)
  cross <- function(z) {
    as.vector(smooth_cross_covariance(list(y = data, z = z), "y", "z",
      bandwidth = c(0.2, 0.3), mean_bandwidth = 0.1
    ))
  }
  expect_equal(cross(doubled), 2 * cross(data))
})

test_that("the mean follows theophylline's rise, also when the components are restored", {
  needs_python()
  result <- fpca(Theoph, "conc", subject = "Subject", time = "Time")
  expect_lt(abs(result$mean[1] - mean(Theoph$conc[Theoph$Time == 0])), 0.3)
  expect_gt(max(result$mean), 7)
  expect_equal(predict(result, Theoph, "scores"), result$scores)
})
