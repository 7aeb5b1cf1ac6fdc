# What base graphics and ggplot2 both draw: an effect as curves with bands, and their labels.

curve_colours <- function(n) {
  rep_len(c("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"), n)
}

surface_colours <- function() grDevices::hcl.colors(63, "RdBu", rev = TRUE)

# Shares of the colour key. They crowd around zero, or a sharp peak would leave the rest blank.
colour_stops <- function(n) {
  even <- seq(-1, 1, length.out = n)
  (1 + even * abs(even)) / 2
}

with_unit <- function(label, fit) {
  if (nzchar(fit$lag_unit)) paste0(label, " (", fit$lag_unit, ")") else label
}

time_label <- function(fit) {
  period <- fit$settings$period
  if (!is.null(period)) {
    return(paste("days into the", sub("-.*", "", period)))
  }
  if (is.numeric(attr(fit$intercept, "time"))) with_unit("time", fit) else "time"
}

effect_label <- function(fit) {
  link <- link_of(fit)
  paste("effect on", if (link == "identity") fit$response else paste0(link, "(", fit$response, ")"))
}

# coef() is a density in the lag, where effect() has the weight of one observation.
density_label <- function(fit) {
  unit <- if (nzchar(fit$lag_unit)) sub("s$", "", fit$lag_unit) else "unit"
  paste0(effect_label(fit), " per ", unit, " of lag")
}

is_nonlinear <- function(fit, name) !is.null(attr(fit$coefficients[[name]], "value"))

curve_labels <- function(fit, name, which, density) {
  size <- if (density) density_label(fit) else effect_label(fit)
  list(
    xlab = switch(which, profile = with_unit("lag", fit), exposure = name, time_label(fit)),
    ylab = paste0(if (which != "profile") "cumulative ", size)
  )
}

# (lags, times or values) with groups, their mean.
mean_surface <- function(fit, name) {
  beta <- fit$coefficients[[name]]
  if (is.null(attr(beta, "group"))) beta else colMeans(beta)
}

varies_with_time <- function(fit, name) {
  beta <- mean_surface(fit, name)
  !is_nonlinear(fit, name) && max(abs(beta - beta[, 1])) > 1e-6 * max(abs(beta))
}

# `lag`, `across` and `effect` as image() takes them, and the labels `ylab` and `main`.
surface_of <- function(fit, name) {
  beta <- fit$coefficients[[name]]
  bends <- is_nonlinear(fit, name)
  across <- attr(beta, if (bends) "value" else "time")
  if (min(length(across), length(attr(beta, "lag"))) < 2) {
    abort("The effect of '", name, "' has one time or one lag only. Plot its profile.")
  }
  list(
    lag = attr(beta, "lag"), across = across, effect = mean_surface(fit, name),
    ylab = if (bends) name else time_label(fit),
    main = paste0(name, if (!is.null(attr(beta, "group"))) ", mean of the groups")
  )
}

# Columns `curve` (its label, "" if it is alone), `at`, `effect`, `lower` and `upper`. `at` is the
# lag for a "profile", the predictor's value for "exposure", and the time for "cumulative". With a
# non-linear term, the attribute `reference` is the value against which the others are compared.
# The attribute `density` says whether the effect is for each unit of lag.
effect_curves <- function(fit, name, which, level, time = NULL) {
  bends <- is_nonlinear(fit, name)
  if (bends && (which == "cumulative" || !is.null(time))) {
    abort("The non-linear effect of '", name, "' is the same at all times. Plot \"exposure\".")
  }
  asked <- if (is.null(level)) 0.95 else level
  percentiles <- fit[["percentiles"]][[name]]
  at <- if (which == "exposure" && !bends) percentiles[c(1, 51, 101)]
  if (which == "profile" && bends) at <- unique(percentiles[c(1, 99) + 1])
  table <- switch(which,
    profile = if (is.null(time)) {
      mean_profile(fit, name, at, asked)
    } else {
      profile_at(fit, name, level, time)
    },
    exposure = effect(fit, name, at, if (!bends) percentiles[51], asked, total = TRUE),
    cumulative = cumulative(fit, name, asked)
  )
  density <- !is.null(time) && which == "profile" || isTRUE(attr(table, "density"))
  reference <- if (bends || which == "exposure") attr(table, "reference")
  curve <- table[["group"]]
  if (which == "profile" && bends) {
    if (length(at) > 1) table <- table[table$value != reference, ]
    curve <- trimws(paste(table[["group"]], name, "=", signif(table$value, 3)))
  }
  if (is.null(level) || is.null(table[["lower"]])) table$lower <- table$upper <- NA_real_
  curves <- data.frame(
    curve = if (is.null(curve)) "" else as.character(curve),
    at = table[[c(profile = "lag", exposure = "value", cumulative = "time")[[which]]]],
    table[c("effect", "lower", "upper")]
  )
  structure(curves, reference = reference, density = density)
}

mean_profile <- function(fit, name, at, level) {
  at <- if (!is.null(at)) as_array(at)
  found <- ask_python("profile", model = fit$bytes, name = name, at = at, level = level)
  structure(found$by_lag, reference = found$reference, density = found$density)
}

# Where a band is refused, the line alone.
profile_at <- function(fit, name, level, time) {
  table <- tryCatch(tidy_surfaces(fit, level, name), fdalag_data_error = function(refusal) {
    warning(warningCondition(conditionMessage(refusal), class = "fdalag_warning"))
    tidy_surfaces(fit, NULL, name)
  })
  beta <- fit$coefficients[[name]]
  renamed <- match(names(table), c("estimate", "conf.low", "conf.high"), 0)
  names(table)[renamed > 0] <- c("effect", "lower", "upper")[renamed]
  table[table$time == attr(beta, "time")[nearest_time(beta, time)], ]
}

curves_title <- function(name, curves) {
  reference <- attr(curves, "reference")
  if (is.null(reference)) name else paste0(name, ", against ", signif(reference, 3))
}

nearest_time <- function(beta, time) {
  seconds <- function(x) as.double(if (is.numeric(x)) x else as.POSIXct(x))
  which.min(abs(seconds(attr(beta, "time")) - seconds(time)))
}
