# What base graphics and ggplot2 both draw: an effect as curves with bands, and their labels.

curve_colours <- function(n) {
  rep_len(c("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"), n)
}

surface_colours <- function() grDevices::hcl.colors(63, "RdBu", rev = TRUE)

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

curve_labels <- function(fit, name, which) {
  list(
    xlab = switch(which, profile = with_unit("lag", fit), exposure = name, time_label(fit)),
    ylab = paste0(if (which != "profile") "cumulative ", effect_label(fit))
  )
}

varies_with_time <- function(fit, name) {
  beta <- fit$coefficients[[name]]
  is.matrix(beta) && !is.null(attr(beta, "time")) && any(beta != beta[, 1])
}

surface_of <- function(fit, name) {
  beta <- fit$coefficients[[name]]
  if (!is.matrix(beta) || length(attr(beta, "time")) < 2) {
    abort("The effect of '", name, "' has one time only. Plot its profile.")
  }
  beta
}

# Columns `curve` (its label, "" if it is alone), `at`, `effect`, `lower` and `upper`. `at` is the
# lag for a "profile", the predictor's value for "exposure", and the time for "cumulative".
effect_curves <- function(fit, name, which, level, time = NULL) {
  asked <- if (is.null(level)) 0.95 else level
  table <- switch(which,
    profile = profile_table(fit, name, level, time),
    exposure = mean_effect(fit, name, asked)$total,
    cumulative = cumulative(fit, name, asked)
  )
  curve <- table[["group"]]
  values <- unique(table[["value"]])
  if (which == "profile" && length(values) > 1) { # the low and high ends of a non-linear term
    table <- table[table$value %in% values[ceiling(c(0.05, 0.95) * length(values))], ]
    curve <- trimws(paste(table[["group"]], name, "=", signif(table$value, 3)))
  }
  if (is.null(level) || is.null(table[["lower"]])) table$lower <- table$upper <- NA_real_
  data.frame(
    curve = if (is.null(curve)) "" else as.character(curve),
    at = table[[c(profile = "lag", exposure = "value", cumulative = "time")[[which]]]],
    table[c("effect", "lower", "upper")]
  )
}

# The mean over time, or the effect at one time. Where a band is refused, the line alone.
profile_table <- function(fit, name, level, time) {
  beta <- fit$coefficients[[name]]
  columns <- if (is.null(time)) TRUE else nearest_time(beta, time)
  line <- function() {
    data.frame(lag = attr(beta, "lag"), effect = unname(rowMeans(beta[, columns, drop = FALSE])))
  }
  banded <- function() {
    if (is.null(time)) {
      return(mean_effect(fit, name, if (is.null(level)) 0.95 else level)$by_lag)
    }
    if (is.null(level)) line() else cbind(line(), t(confint.fdalag(fit, name, level)[, , columns]))
  }
  tryCatch(banded(), fdalag_data_error = function(refusal) {
    if (!is.matrix(beta)) stop(refusal)
    if (!is.null(level)) {
      warning(warningCondition(conditionMessage(refusal), class = "fdalag_warning"))
    }
    line()
  })
}

nearest_time <- function(beta, time) {
  seconds <- function(x) as.double(if (is.numeric(x)) x else as.POSIXct(x))
  which.min(abs(seconds(attr(beta, "time")) - seconds(time)))
}
