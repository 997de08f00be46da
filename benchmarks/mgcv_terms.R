# Fits mgcv's model with the same terms to the tables in a folder, for mgcv_terms.py.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
read <- function(name) transform(read.csv(file.path(arguments[1], name)), g = factor(g))
seconds <- system.time(
  fit <- gam(z ~ s(x, y, k = 100) + s(depth, k = 20) + s(x, y, by = a, k = 60) + s(g, bs = "re"),
             family = arguments[2], data = read("seen.csv"), method = "REML")
)[["elapsed"]]
write(c(seconds, predict(fit, read("new.csv"))), file.path(arguments[1], "result"), ncolumns = 1)
