library(testthat)
library(fdalag)

test_check("fdalag")
