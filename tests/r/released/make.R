# Run with version 0.1.0 of both packages, this wrote the files beside it: each kind of object that
# a user can keep, and what that version answered.
library(fdalag)
set.seed(1)
days <- as.Date("2020-03-01") + 0:24
rain <- matrix(round(rnorm(20 * 25), 2), 20)
heads <- data.frame(well = sprintf("w%02d", 1:20), date = rep(days[c(15, 20, 25)], each = 20))
heads$soil <- factor(c("sand", "clay"), c("sand", "clay"))
heads$head <- c(sapply(c(15, 20, 25), function(day) rowSums(rain[, day - 2:6]))) +
  2 * (heads$soil == "clay") + rnorm(60, sd = 0.2)
data <- list(heads, data.frame(well = heads$well[1:20], date = rep(days, each = 20), rain = c(rain)))

longest <- 8
fit <- fdalag(head ~ lag_search(rain, 0, longest, 2) + soil, data, "well", time_varying = FALSE)
read <- curves(data, "well")
components <- fpca(ChickWeight, "weight", subject = "Chick", time = "Time", grid = 11)
mask <- matrix(FALSE, 33, 36)
mask[16, 18:19] <- TRUE
map <- fit_map(t_anom ~ lag_window(v_anom, "0h", "24h"), example_file("storm1996"),
  period = "day", time_varying = FALSE, mask = mask, workers = 1
)
answers <- list(
  predict = predict(fit, data, level = 0.9), confint = confint(fit), coef = coef(fit),
  residuals = residuals(fit), cumulative = cumulative(fit, "rain"), ends = window_intervals(fit),
  p = test_effect(fit, "rain", draws = 19)$p.value, frame = to_frame(read),
  scores = predict(components, ChickWeight, "scores")
)
kept <- c("data", "fit", "read", "components", "map", "answers")
saveRDS(mget(kept), "objects.rds", compress = "xz")
write_curves(read, "curves.nc")
