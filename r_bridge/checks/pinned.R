# fdalag's model, built from the curves and fitted by mgcv with fdalag's knots, penalty and
# variances. pinned.py describes the input. Codes arrive counting from 0.

# Columns ----------------------------------------------------------------------------------------

# (points, functions) B-splines, which are level beyond their span.
splines_at <- function(splines, at) {
  span <- range(splines$breaks)
  if (splines$degree == 0) {
    return(matrix(1, length(at)))
  }
  knots <- c(rep(span[1], splines$degree), splines$breaks, rep(span[2], splines$degree))
  splines::splineDesign(knots, pmin(pmax(at, span[1]), span[2]), splines$degree + 1)
}

# The columns once for each level, as `by` gives them in mgcv.
for_each_level <- function(columns, codes, width) {
  if (is.null(codes)) {
    return(columns)
  }
  levels <- outer(as.vector(codes), seq_len(width / ncol(columns)) - 1, "==") + 0
  mgcv::tensor.prod.model.matrix(list(levels, columns))
}

plain_columns <- function(term) {
  if (!is.null(term[["values"]])) {
    return(scale(term$values, scale = FALSE))
  }
  curve <- !is.null(term[["splines"]])
  columns <- if (curve) splines_at(term$splines, term$at) else matrix(1, length(term$codes))
  for_each_level(columns, term[["codes"]], nrow(term$root))
}

whole_steps <- function(term) {
  ceiling(term$window[1] / term$step - 1e-3):floor(term$window[2] / term$step + 1e-3)
}

# (rows, lags) the values at each whole lag; NA where there is none.
lag_matrix <- function(term, values) {
  places <- (term$grid - term$grid[1]) / term$step
  places <- ifelse(abs(places - round(places)) <= 1e-3, round(places), NA)
  wanted <- outer(ceiling((term$now - term$grid[1]) / term$step - 1e-3), whole_steps(term), "-")
  matrix(values[cbind(term$curve_of + 1, match(wanted, places))], nrow(wanted))
}

# The weight of each `near` grid point in the integrals at one time; NULL without the history.
# Between knots and grid points the integrand is a quadratic, for which Gauss's rule is exact.
quadrature <- function(term, now) {
  grid <- term$grid
  held <- term$integration == "held"
  if (held) {
    middles <- (grid[-1] + grid[-length(grid)]) / 2
    grid <- c(2 * grid[1] - middles[1], middles, 2 * grid[length(grid)] - middles[length(middles)])
  }
  slack <- 1e-6 * diff(range(grid)) / length(grid)
  ends <- now - rev(term$window)
  if (ends[1] < grid[1] - slack || ends[2] > grid[length(grid)] + slack) {
    return(NULL)
  }
  cuts <- c(grid, now - term$lag_splines$breaks)
  cuts <- c(ends[1], sort(cuts[cuts > ends[1] + slack & cuts < ends[2] - slack]), ends[2])
  half <- diff(cuts) / 2
  at <- cuts[-1] - half + c(-half, half) / sqrt(3)
  weights <- splines_at(term$lag_splines, now - at) * half
  left <- findInterval(at, grid, all.inside = TRUE)
  if (!held) {
    share <- (at - grid[left]) / (grid[left + 1] - grid[left])
    weights <- rbind((1 - share) * weights, share * weights)
    left <- c(left, left + 1)
  }
  list(near = sort(unique(left)), weights = rowsum(weights, left))
}

# A function from (curves, grid) values to their (rows, lag functions) sums or integrals.
lag_operator <- function(term) {
  if (term$integration == "whole") {
    weights <- term$step * splines_at(term$lag_splines, term$step * whole_steps(term))
    return(function(values) lag_matrix(term, values) %*% weights)
  }
  times <- unique(term$now)
  rules <- lapply(times, quadrature, term = term)
  rows <- split(seq_along(term$now), match(term$now, times))
  function(values) {
    sums <- matrix(NA_real_, length(term$now), ncol(splines_at(term$lag_splines, 0)))
    for (k in which(lengths(rules) > 0)) {
      past <- values[term$curve_of[rows[[k]]] + 1, rules[[k]]$near, drop = FALSE]
      sums[rows[[k]], ] <- past %*% rules[[k]]$weights
    }
    sums
  }
}

# A column for each group, lag function, and function of the time or of the value, in that order.
lag_columns <- function(term) {
  summed <- lag_operator(term)
  if (term$nonlinear) {
    known <- !is.na(term$curves)
    functions <- splines_at(term$splines, term$curves[known])
    each <- lapply(seq_len(ncol(functions)), function(k) {
      summed(replace(term$curves, known, functions[, k]))
    })
    columns <- do.call(cbind, each)[, order(sequence(vapply(each, ncol, 1L))), drop = FALSE]
  } else {
    margins <- list(summed(term$curves - term$centre), splines_at(term$splines, term$at))
    columns <- mgcv::tensor.prod.model.matrix(margins)
  }
  for_each_level(columns, term[["codes"]], nrow(term$root))
}

# (groups, lags, points) by time, or by value against the reference.
surface_of <- function(term, estimates) {
  lags <- splines_at(term$lag_splines, term$lags_shown)
  points <- splines_at(term$splines, term$points_shown)
  if (term$nonlinear) points <- sweep(points, 2, splines_at(term$splines, term$reference))
  by_group <- matrix(term$root %*% estimates[term$own + 1], ncol(lags) * ncol(points))
  aperm(array(kronecker(lags, points) %*% by_group, c(nrow(points), nrow(lags), ncol(by_group))))
}

record_functions <- function(records) {
  functions <- splines_at(records$splines, records$at) %*% records$rotation
  if (is.null(records$trend_span)) {
    return(functions)
  }
  cbind(functions, stats::approx(records$trend_span, c(-1, 1), records$dates, rule = 2)$y)
}

# The columns less each record's usual course, whose bends have a slight ridge.
within_records <- function(columns, functions, records) {
  for (rows in split(seq_along(records), records)) {
    own <- functions[rows, , drop = FALSE]
    gram <- crossprod(own)
    gram <- gram + diag(1e-3 * gram[1] * (seq_len(ncol(own)) > 1), ncol(own))
    part <- columns[rows, , drop = FALSE]
    columns[rows, ] <- part - own %*% solve(gram, crossprod(own, part))
  }
  columns
}

# The rows that have their history, and `x` for them: a column for each standard normal.
model_matrix <- function(model) {
  by_row <- function(x) {
    if (nrow(x) == length(model$response)) x else rowsum(x, model$row_of) / c(table(model$row_of))
  }
  lagged <- lapply(model$lags, function(term) lag_columns(term) %*% term$root)
  used <- stats::complete.cases(by_row(do.call(cbind, lagged)))
  fitted_rows <- function(x) by_row(x)[used, , drop = FALSE]
  errors <- model$errors
  for (name in c("dates", "subjects", "records", "nests", "widths")) {
    errors[name] <- list(errors[[name]][used])
  }
  errors$functions <- matrix(0, sum(used), 0)
  if (!is.null(model$records)) errors$functions <- fitted_rows(record_functions(model$records))
  errors$variances <- model$records$variances

  x <- matrix(0, sum(used), ncol(model$terms[[1]]$root))
  is_error <- logical(ncol(x))
  for (term in model$terms) {
    own <- colSums(term$root != 0) > 0
    x[, own] <- x[, own] + fitted_rows(plain_columns(term)) %*% term$root[, own, drop = FALSE]
    is_error[own] <- isTRUE(term$is_error == 1)
  }
  for (p in seq_along(lagged)) {
    own <- model$lags[[p]]$own + 1
    x[, own] <- x[, own] + fitted_rows(lagged[[p]])
    if (model$lags[[p]]$within_records) {
      course <- errors$functions[, seq_len(ncol(model$records$rotation)), drop = FALSE]
      x[, own] <- within_records(x[, own, drop = FALSE], course, errors$records)
    }
  }
  given <- function(column) if (is.null(column)) 1 else column[used]
  trials <- given(model$trials)
  weights <- rep(1, sum(used)) * given(model$weights) * trials * given(model$errors$widths)
  list(
    x = x, y = model$response[used] / trials, offset = model$offset[used], weights = weights,
    used = used, is_error = is_error, errors = errors, lagged = lagged,
    lag_columns = unlist(lapply(model$lags, `[[`, "own")) + 1
  )
}

# Errors -----------------------------------------------------------------------------------------

# Whitens the columns by a Kalman filter. Its state is the serial error, the subject's and nest's
# levels, the errors of this reading and the last, and the record's effects. For the first column
# it also gives each row's share of the nest's and the record's effects, as known at their ends.
kalman <- function(columns, errors, precision) {
  n <- nrow(columns)
  nests <- if (is.null(errors$nests)) errors$records else errors$nests
  rows <- order(nests)
  same <- function(codes) c(FALSE, diff(codes[rows]) == 0)
  chained <- same(if (errors$persists) errors$records else errors$subjects)
  gaps <- c(Inf, diff(errors$dates[rows]))
  widths <- if (is.null(errors$widths)) rep(1, n) else errors$widths[rows]
  adjoins <- chained & abs(gaps - widths) <= 1e-5 * widths
  functions <- errors$functions[rows, , drop = FALSE]
  variances <- c(errors$serial, errors$subject, errors$nest, rep(errors$reading, 2))
  variances <- c(variances, errors$variances)
  kept <- rbind(
    chained * exp(-abs(gaps) / errors$memory), same(errors$subjects), same(nests), 0, adjoins,
    t(same(errors$records) + 0 * functions)
  )
  from <- replace(seq_along(variances), 5, 4)
  loadings <- rbind(1, 1, 1, 1 / widths, -1 / widths, t(functions))
  noise <- errors$noise / precision[rows]

  white <- t(columns[rows, , drop = FALSE])
  state <- matrix(0, ncol(columns), length(variances))
  covariance <- diag(variances)
  filtered <- 0 * loadings
  for (i in seq_len(n)) {
    carry <- kept[, i]
    state <- state[, from, drop = FALSE] * rep(carry, each = nrow(state))
    covariance <- covariance[from, from] * tcrossprod(carry) + diag(variances * (1 - carry^2))
    gain <- covariance %*% loadings[, i]
    spread <- sqrt(sum(gain * loadings[, i]) + noise[i])
    white[, i] <- (white[, i] - state %*% loadings[, i]) / spread
    state <- state + tcrossprod(white[, i], gain / spread)
    covariance <- covariance - tcrossprod(gain / spread)
    filtered[, i] <- state[1, ]
  }
  at_end <- function(codes) filtered[, n + 1 - match(codes[rows], rev(codes[rows])), drop = FALSE]
  record <- colSums((at_end(errors$records) * loadings)[-(1:5), , drop = FALSE])
  list(white = t(white), nest = at_end(nests)[3, order(rows)], record = record[order(rows)])
}

# Best linear unbiased predictions of the nests' and the records' effects, by row.
own_effects <- function(residuals, errors, precision) {
  nest <- if (errors$nest > 0) kalman(cbind(residuals), errors, precision)$nest else 0
  if (!ncol(errors$functions)) {
    return(nest)
  }
  errors$nest <- 0
  nest + kalman(cbind(residuals - nest), errors, precision)$record
}

# Fitting ----------------------------------------------------------------------------------------

family_of <- function(model) {
  switch(model$family,
    gaussian = stats::gaussian(),
    poisson = stats::quasipoisson(),
    negative_binomial = mgcv::negbin(model$shape),
    binomial = stats::quasibinomial()
  )
}

# mgcv's estimates under a fixed ridge. Columns are scaled, or it would drop the smallest.
ridge_fit <- function(x, y, ridge, family = stats::gaussian(), weights = NULL, offset = NULL) {
  sizes <- sqrt(colSums(x^2) + ridge)
  x <- sweep(x, 2, sizes, "/")
  ridge <- ridge / sizes^2
  penalty <- list(x = list(diag(ridge, ncol(x)), sp = 1, rank = sum(ridge > 0)))
  fit <- mgcv::gam(y ~ x - 1,
    family = family, weights = weights, offset = offset, paraPen = penalty, scale = 1,
    control = mgcv::gam.control(epsilon = 1e-12)
  )
  unname(stats::coef(fit)) / sizes
}

# With correlated errors: penalised quasi-likelihood (Breslow and Clayton 1993), each step by mgcv.
whitened_fit <- function(data, family, trend) {
  is_linear <- family$link == "identity"
  start <- if (family$link == "logit") (data$y + 0.5) / 2 else data$y + 0.5
  linear <- family$linkfun(start)
  predicted <- function(estimates) {
    own <- own_effects(working - drop(data$x %*% estimates), data$errors, precision)
    data$offset + drop(data$x %*% (estimates * !data$is_error)) + own
  }
  for (step in 1:50) {
    mean <- family$linkinv(linear)
    slope <- family$mu.eta(linear)
    working <- linear - data$offset + (data$y - mean) / slope
    precision <- data$weights * slope^2 / family$variance(mean)
    white <- kalman(cbind(working, data$x), data$errors, precision)$white
    # Rows of zeros change nothing, and mgcv wants more rows than columns.
    white <- rbind(white, matrix(0, max(ncol(white) - nrow(white), 0), ncol(white)))
    estimates <- ridge_fit(white[, -1, drop = FALSE], white[, 1], 1)
    before <- linear
    linear <- predicted(estimates)
    if (is_linear || max(abs(linear - before)) < 1e-8) break
    if (step == 50) stop("reweighting did not converge")
  }
  if (!is.null(trend)) {
    estimates[trend$own + 1] <- trend$estimates
    known <- c(trend$own + 1, data$lag_columns)
    left <- white[, 1] - white[, known + 1, drop = FALSE] %*% estimates[known]
    estimates[-known] <- ridge_fit(white[, -c(1, known + 1), drop = FALSE], drop(left), 1)
    linear <- predicted(estimates)
  }
  list(estimates = estimates, linear = linear)
}

pinned <- function(model) {
  data <- model_matrix(model)
  family <- family_of(model)
  correlated <- unlist(data$errors[c("serial", "subject", "nest", "reading", "variances")])
  in_steps <- any(correlated > 0, data$is_error, !is.null(model$trend), diff(dim(data$x)) >= 0)
  seconds <- timed(if (in_steps) {
    fit <- whitened_fit(data, family, model$trend)
  } else {
    estimates <- ridge_fit(data$x, data$y, data$errors$noise, family, data$weights, data$offset)
    fit <- list(estimates = estimates, linear = data$offset + drop(data$x %*% estimates))
  })
  answer <- lapply(model$lags, surface_of, fit$estimates)
  names(answer) <- paste("surface", seq_along(answer))
  effects <- Map(function(x, term) x %*% fit$estimates[term$own + 1], data$lagged, model$lags)
  answer$lag_effects <- drop(Reduce(`+`, effects))
  answer$fitted <- replace(NA * model$response, data$used, family$linkinv(fit$linear))
  c(answer, list(seconds = seconds))
}

# dlnm -------------------------------------------------------------------------------------------

# The total effect by value, with an unpenalised cross-basis in place of lag term `which`. Its knots
# are those of Gasparrini and others (2015), and the errors are taken as independent.
cross_basis <- function(model, which) {
  data <- model_matrix(model)
  term <- model$lags[[which]]
  past <- lag_matrix(term, term$curves)[data$used, , drop = FALSE]
  longest <- ncol(past) - 1
  knots <- unique(stats::quantile(past, c(0.1, 0.75, 0.9), names = FALSE))
  by_value <- list(fun = "ns", knots = knots[knots > min(past) & knots < max(past)])
  by_lag <- list(fun = "integer")
  if (longest > 5) by_lag <- list(fun = "ns", knots = dlnm::logknots(longest, 3))
  basis <- dlnm::crossbasis(past, c(0, longest), argvar = by_value, arglag = by_lag)
  others <- data$x[, -(term$own + 1), drop = FALSE]
  ridge <- rep(c(0, data$errors$noise), c(ncol(basis), ncol(others)))
  seconds <- timed(estimates <- ridge_fit(
    cbind(basis, others), data$y, ridge, family_of(model), data$weights, data$offset
  ))
  curve <- dlnm::crosspred(basis,
    coef = estimates[seq_len(ncol(basis))], vcov = diag(ncol(basis)), model.link = "identity",
    at = term$points_shown, cen = term$reference
  )
  list(values = curve$predvar, total = unname(curve$allfit), seconds = seconds)
}
