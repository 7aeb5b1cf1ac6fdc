# The calls of fdapace, refund and mgcv, with every setting that matters pinned.
# Curves arrive as list(counts, times, values), rows sorted by subject and then time.

package_version <- function(package) {
  if (suppressWarnings(suppressMessages(requireNamespace(package, quietly = TRUE)))) {
    utils::packageDescription(package, fields = "Version")
  } else {
    character()
  }
}

attempt <- function(peer, arguments) {
  tryCatch(
    suppressWarnings(suppressMessages(do.call(peer, arguments))),
    error = function(condition) list(error = conditionMessage(condition))
  )
}

# Wall-clock and CPU seconds of an expression, which is evaluated in the caller.
timed <- function(expression) {
  spent <- system.time(expression)
  c(spent[["elapsed"]], spent[["user.self"]] + spent[["sys.self"]])
}

owners <- function(curves) rep(seq_along(curves$counts), curves$counts)

by_subject <- function(curves, column) {
  unname(split(column, factor(owners(curves), seq_along(curves$counts))))
}

# fdapace ----------------------------------------------------------------------------------------

mean_at <- function(curves, bandwidth, kernel, at) {
  sorted <- order(curves$times)
  fdapace::Lwls1D(bandwidth, kernel,
    xin = curves$times[sorted], yin = curves$values[sorted], xout = at
  )
}

lwls1d <- function(curves, bandwidth, kernel, grid) {
  seconds <- timed(mean <- mean_at(curves, bandwidth, kernel, grid))
  list(mean = mean, seconds = seconds)
}

lwls2d <- function(curves, mean_bandwidth, bandwidth, kernel, grid) {
  distinct <- sort(unique(curves$times))
  position <- match(curves$times, distinct)
  residuals <- curves$values - mean_at(curves, mean_bandwidth, kernel, distinct)[position]
  rows <- by_subject(curves, seq_along(position))
  first <- unlist(lapply(rows, function(i) rep(i, length(i))))
  second <- unlist(lapply(rows, function(i) rep(i, each = length(i))))
  apart <- position[first] != position[second]
  first <- first[apart]
  second <- second[apart]
  # Products at one pair of times become their mean with their count as weight, which is exact.
  cell <- position[first] + length(distinct) * (position[second] - 1)
  sums <- rowsum(cbind(residuals[first] * residuals[second], 1), cell, reorder = FALSE)
  pairs <- cbind(curves$times[first], curves$times[second])[!duplicated(cell), , drop = FALSE]
  seconds <- timed(covariance <- fdapace::Lwls2D(bandwidth, kernel,
    xin = pairs, yin = sums[, 1] / sums[, 2], win = sums[, 2], xout1 = grid, xout2 = grid
  ))
  list(covariance = covariance, seconds = seconds)
}

cross_covariance <- function(first, second, mean_bandwidths, bandwidths, kernel) {
  mean_of <- function(curves, i) {
    mean_at(curves, mean_bandwidths[i], kernel, sort(unique(curves$times)))
  }
  means <- list(mean_of(first, 1), mean_of(second, 2))
  seconds <- timed(result <- fdapace::GetCrCovYX(
    bw1 = bandwidths[1], bw2 = bandwidths[2], kern = kernel,
    Ly1 = by_subject(first, first$values), Lt1 = by_subject(first, first$times), Ymu1 = means[[1]],
    Ly2 = by_subject(second, second$values), Lt2 = by_subject(second, second$times),
    Ymu2 = means[[2]]
  ))
  list(cross_covariance = result$smoothedCC, seconds = seconds)
}

pace <- function(curves, mean_bandwidth, bandwidth, kernel, grid_size, n_components, noise) {
  options <- list(
    dataType = "Sparse", methodMuCovEst = "smooth", methodXi = "CE", methodRho = "vanilla",
    useBinnedData = "OFF", error = TRUE, kernel = kernel, nRegGrid = grid_size,
    userBwMu = mean_bandwidth, userBwCov = bandwidth, FVEthreshold = 0.99
  )
  options$userSigma2 <- noise
  if (!is.null(n_components)) {
    options$methodSelectK <- n_components
    # By default the covariance of the observations leaves out the components after the 20th.
    options$maxK <- min(length(curves$counts), grid_size - 2)
  }
  values <- by_subject(curves, curves$values)
  times <- by_subject(curves, curves$times)
  seconds <- timed(result <- fdapace::FPCA(values, times, options))
  list(
    grid = result$workGrid, mean = result$mu, covariance = result$smoothedCov,
    noise_variance = result$sigma2, eigenvalues = result$lambda,
    eigenfunctions = as.matrix(result$phi), scores = as.matrix(result$xiEst),
    curves = stats::fitted(result), seconds = seconds
  )
}

# refund -----------------------------------------------------------------------------------------

refund_fpca <- function(method, times, values, scores) {
  values[is.nan(values)] <- NA
  # Scoring a short curve stops fpca.sc when it finds no noise; one whole curve never does.
  scored <- if (scores) values else matrix(0, 1, length(times))
  seconds <- timed(result <- if (method == "sc") {
    refund::fpca.sc(values, argvals = times, Y.pred = scored)
  } else {
    knots <- min(35, length(times) %/% 2)
    refund::fpca.face(values, argvals = times, knots = knots)
  })
  list(
    grid = times, eigenvalues = result$evalues, eigenfunctions = as.matrix(result$efunctions),
    seconds = seconds
  )
}

# Predictors arrive as list(times, values, window), and get the names x1, x2, ... here.
pffr <- function(response, predictors, sizes, discrete) {
  known <- !is.na(response$values)
  subjects <- unique(owners(response)[known])
  ydata <- data.frame(
    .obs = match(owners(response), subjects), .index = response$times, .value = response$values
  )[known, ]
  scope <- new.env(parent = asNamespace("refund"))
  terms <- lapply(seq_along(predictors), function(p) {
    window <- predictors[[p]]$window
    grid <- predictors[[p]]$times
    slack <- 1e-6 * min(diff(grid))
    # ff() indexes its surface by the predictor's time s, so the lag is t - s.
    limits <- function(s, t) t - s >= window[1] - slack & t - s <= window[2] + slack
    assign(paste0("limits", p), limits, scope)
    assign(paste0("grid", p), grid, scope)
    bquote(ff(.(as.name(paste0("x", p))),
      xind = .(as.name(paste0("grid", p))), limits = .(as.name(paste0("limits", p))),
      check.ident = FALSE,
      splinepars = list(bs = "ps", m = list(c(2, 1), c(2, 1)), k = c(.(sizes[1]), .(sizes[2])))
    ))
  })
  formula <- eval(call("~", quote(y), Reduce(function(a, b) call("+", a, b), terms)), scope)
  curves <- lapply(predictors, function(predictor) I(predictor$values))
  names(curves) <- paste0("x", seq_along(curves))
  curves <- as.data.frame(curves)
  scope$data <- `rownames<-`(curves[subjects, , drop = FALSE], NULL)
  scope$ydata <- ydata
  scope$time <- sort(unique(response$times))
  fitting <- bquote(pffr(.(formula),
    yind = time, data = data, ydata = ydata,
    algorithm = "bam", method = "fREML", discrete = .(as.logical(discrete))
  ))
  # Recent versions add a cluster-robust covariance by default, which changes no prediction.
  if ("sandwich" %in% names(formals(refund::pffr))) fitting$sandwich <- "none"
  seconds <- timed(fit <- eval(fitting, scope))
  predicted <- fit$fitted.values
  if (!all(known)) {
    predicted <- predict_pffr(fit, response, predictors, scope)
    if (!isTRUE(all.equal(predicted[known], as.vector(fit$fitted.values), tolerance = 1e-6))) {
      stop("its terms are not laid out as expected, so new subjects cannot be predicted")
    }
  }
  list(predicted = as.vector(predicted), seconds = seconds)
}

# refund 0.1-38 cannot predict from ff(limits=), so mgcv gets the matrices of each term itself.
predict_pffr <- function(fit, response, predictors, scope) {
  times <- response$times
  rows <- stats::setNames(list(times), paste0(fit$pffr$yindname, ".vec"))
  for (p in seq_along(predictors)) {
    name <- paste0("x", p)
    grid <- predictors[[p]]$times
    s <- matrix(grid, length(times), length(grid), byrow = TRUE)
    t <- matrix(times, length(times), length(grid))
    values <- predictors[[p]]$values[owners(response), , drop = FALSE]
    weighted <- sweep(values, 2, fit$pffr$ff[[p]]$L[1, ], "*") * scope[[paste0("limits", p)]](s, t)
    rows[c(paste0(name, c(".smat", ".tmat")), paste0("L.", name))] <- list(s, t, weighted)
  }
  class(fit) <- setdiff(class(fit), "pffr")
  as.vector(stats::predict(fit, rows))
}

# mgcv -------------------------------------------------------------------------------------------

# (rows, nodes) each row's predictor at its time less each lag, interpolated linearly.
lagged <- function(predictor, subjects, times, lags) {
  grid <- predictor$times
  at <- outer(times, lags, "-")
  left <- findInterval(at, grid, all.inside = TRUE)
  share <- (at - grid[left]) / (grid[left + 1] - grid[left])
  value <- function(column) predictor$values[cbind(subjects, column)]
  (1 - share) * value(left) + share * value(left + 1)
}

linear_functional <- function(response, predictors, sizes, discrete) {
  rows <- length(response$times)
  distinct <- length(unique(response$times))
  varying <- distinct >= 4
  data <- list(y = response$values, time = response$times)
  terms <- list(if (varying) bquote(s(time, bs = "ps", k = .(min(10, distinct)))) else 1)
  for (p in seq_along(predictors)) {
    window <- predictors[[p]]$window
    steps <- round(diff(window) / stats::median(diff(predictors[[p]]$times)))
    lags <- seq(window[1], window[2], length.out = max(steps, 2 * sizes[1]) + 1)
    trapezoid <- diff(lags[1:2]) * c(0.5, rep(1, length(lags) - 2), 0.5)
    names <- paste0(c("lag", "time", "x"), p)
    data[names] <- list(
      matrix(lags, rows, length(lags), byrow = TRUE),
      matrix(response$times, rows, length(lags)),
      sweep(lagged(predictors[[p]], owners(response), response$times, lags), 2, trapezoid, "*")
    )
    names <- lapply(names, as.name)
    terms[[p + 1]] <- if (varying) {
      bquote(te(.(names[[1]]), .(names[[2]]),
        by = .(names[[3]]), bs = "ps", k = c(.(sizes[1]), .(min(sizes[2], distinct)))
      ))
    } else {
      bquote(s(.(names[[1]]), by = .(names[[3]]), bs = "ps", k = .(sizes[1])))
    }
  }
  formula <- eval(call("~", quote(y), Reduce(function(a, b) call("+", a, b), terms)))
  known <- !is.na(response$values)
  take <- function(keep) {
    lapply(data, function(x) if (is.matrix(x)) x[keep, , drop = FALSE] else x[keep])
  }
  training <- take(known)
  seconds <- timed(fit <- mgcv::bam(formula, data = training, discrete = as.logical(discrete)))
  predicted <- numeric(rows)
  predicted[known] <- fit$fitted.values
  if (!all(known)) predicted[!known] <- stats::predict(fit, take(!known)[-1])
  list(predicted = predicted, seconds = seconds)
}
