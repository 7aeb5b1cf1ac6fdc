test_that("NA of every type is a gap, and never a number", {
  frame <- data.frame(
    subject = rep(1:2, each = 3), time = c(1, 2, 3),
    whole = c(1L, NA, 3L, 4L, 5L, 7L), flag = c(TRUE, NA, FALSE, FALSE, TRUE, NA),
    real = c(0.1, NaN, NA, 1 / 3, 1e-300, 2), kind = rep(c("a", NA), each = 3)
  )
  expect_identical(there_and_back(frame, "whole")$whole, c(1, 3, 4, 5, 7))
  expect_identical(there_and_back(frame, "flag")$flag, c(1, 0, 0, 1))
  expect_identical(there_and_back(frame, "real")$real, c(0.1, 1 / 3, 1e-300, 2))
  expect_identical(there_and_back(frame, "kind"), data.frame(subject = 1L, kind = "a"))
})

test_that("a row without a subject or a date is reported", {
  days <- as.Date("2020-01-01") + c(0, 1, 2, NA)
  frame <- data.frame(subject = c(1L, 1L, NA, 1L), time = days, x = 1:4)
  warned <- capture_warnings(back <- there_and_back(frame))
  expect_match(warned, "row")
  expect_equal(back$x, c(1, 2))
})

test_that("subjects keep their type and all their digits", {
  needs_package("bit64")
  ids <- list(
    1:2, c(2^53 - 2, 2^53 - 1), c(1e5, 1e15), c(0.1, 1 / 3), c("007", "7"), c("NA", "b"),
    c("M\u00fcller", "\u6728"), factor(c("a", "b"), c("z", "b", "a")),
    bit64::as.integer64(c("9007199254740993", "9007199254740995"))
  )
  for (id in ids) {
    frame <- data.frame(subject = rep(id, each = 2), time = c(1, 2), x = c(1, 2, 3, 5))
    back <- there_and_back(frame)
    expect_identical(back$subject[order(back$x)], frame$subject)
  }
})

test_that("times keep their class, zone and instant", {
  berlin <- as.POSIXct("2021-03-28 00:30:00", tz = "Europe/Berlin") + 3600 * 0:3 + 0.25
  times <- list(
    as.Date(c("1500-02-28", "1969-12-31", "2020-02-29", "2500-01-01")), berlin,
    as.difftime(c(0, 6, 12, 30), units = "hours"), c(-1.5, 0, 1 / 3, 7)
  )
  for (time in times) {
    back <- there_and_back(data.frame(subject = "a", time = time, x = c(1, 2, 4, 3)))
    expect_equal(back$time, time, tolerance = 1e-15)
  }
  tokyo <- data.frame(time = `attr<-`(berlin, "tzone", "Asia/Tokyo"), z = c(1, 2, 4, 3))
  both <- there_and_back(list(data.frame(subject = "a", time = berlin, x = c(1, 2, 4, 3)), tokyo))
  expect_equal(both$z, both$x)
})

test_that("a tibble of one row, and odd names and encodings, cross", {
  needs_package("tibble")
  frame <- tibble::tibble(subject = iconv("\u00e9", "UTF-8", "latin1"), time = 5L, x = 2)
  names(frame)[3] <- "pr\u00e9cip `mm`"
  back <- there_and_back(frame)
  expect_identical(as.list(back), stats::setNames(list("\u00e9", 5, 2), names(frame)))
})

test_that("matrices and fdapace's lists read as the long data frame does", {
  values <- rbind(c(1, 2, NA), c(4, 5, 7))
  long <- data.frame(subject = rep(1:2, 2:3), time = c(0, 0.5, 0, 0.5, 2), x = c(1, 2, 4, 5, 7))
  grid <- c(0, 0.5, 2)
  expect_equal(there_and_back(list(x = values), time = grid), long)
  expect_equal(there_and_back(list(x = `colnames<-`(values, grid))), long)
  expect_equal(there_and_back(list(x = list(Ly = values, Lt = grid))), long)
  expect_equal(there_and_back(data.frame(x = I(values)), time = grid), long)
  lists <- with(long, list(Ly = split(x, subject), Lt = split(time, subject), Lid = list(1L, 2L)))
  expect_equal(there_and_back(list(x = lists)), long)
  expect_equal(there_and_back(list(x = values, dose = c(3, 9)), time = grid)$dose, c(3, 3, 9, 9, 9))
})

test_that("sources that cannot be read say why", {
  refused <- function(data, why) expect_error(curves(data), why, class = "fdalag_data_error")
  refused(list(x = diag(2)), "needs the times of its 2 columns")
  refused(diag(2), "needs the name of its variable")
  refused(list(x = list(Ly = list(1:2), Lt = list(1))), "2 values and 1 times for subject 1")
  refused(data.frame(time = 1:2, x = I(list(1, 2))), "'x' is a list")
  refused(sum, "class 'function'")
  needs_python()
  refused(file.path(tempdir(), "absent.csv"), "absent.csv")
})

test_that("NetCDF is read as ncdf4 reads it, at sites too, and curves round-trip", {
  needs_python()
  needs_package("ncdf4")
  file <- ncdf4::nc_open(example_file("storm1996"))
  on.exit(ncdf4::nc_close(file))
  site <- data.frame(site = "a", lat = file$dim$lat$vals[16], lon = file$dim$lon$vals[18])
  data <- at_sites(example_file("storm1996"), site, variables = "t")
  expected <- as.vector(stats::na.omit(ncdf4::ncvar_get(file, "t")[18, 16, ]))
  expect_equal(to_frame(data, "t")$t, expected, tolerance = 1e-6)
  expect_output(print(data), "dense")
  expect_equal(to_frame(write_curves(data, tempfile(fileext = ".nc"))), as.data.frame(data))
})
