# Seconds for a million rows to cross between R and Python. Prints a Markdown table.
# With the R package installed:    Rscript benchmarks/r_transfer.R

library(fdalag)

rows <- 1e6
times <- 100
set.seed(1)
number <- rep(seq_len(rows / times), each = times)
step <- rep(seq_len(times), rows / times)
tables <- list(
  "integer ids, numeric times" = data.frame(subject = number, time = step / times),
  "text ids, Date" = data.frame(
    subject = sprintf("w%05d", number), time = as.Date("2020-01-01") + step
  ),
  "factor ids, POSIXct, all times different, shuffled" = data.frame(
    subject = factor(sprintf("w%05d", number)),
    time = as.POSIXct("2020-01-01", tz = "Europe/Berlin") + 86400 * step + number
  )[sample(rows), ]
)

seconds <- function(work) {
  sprintf("%.2f", stats::median(replicate(3, system.time(work())[["elapsed"]])))
}

invisible(to_frame(data.frame(time = 1:2, x = 1:2))) # starts Python
cat("reticulate ", format(utils::packageVersion("reticulate")), ", median of 3\n\n", sep = "")
cat("| A million rows | In: `curves()` | Out: `to_frame()` | In and out |\n|---|---|---|---|\n")
for (name in names(tables)) {
  table <- tables[[name]]
  table$x <- stats::rnorm(rows)
  data <- curves(table)
  stopifnot(identical(sort(to_frame(data)$x), sort(table$x)))
  spent <- c(
    seconds(function() curves(table)), seconds(function() to_frame(data)),
    seconds(function() to_frame(table))
  )
  cat("|", paste(c(name, spent), collapse = " | "), "|\n")
}
