# Fits mgcv's soap film smoother to the tables in a folder, for anisotropy_studies.py.
suppressMessages(library(mgcv))
folder <- commandArgs(trailingOnly = TRUE)[1]
read <- function(name, columns = c("x", "y")) read.table(file.path(folder, name), col.names = columns)
boundary <- list(as.list(read("outer")), as.list(read("hole")))
fit <- gam(z ~ s(x, y, bs = "so", k = c(40, 24), xt = list(bnd = boundary)),
           data = read("data", c("x", "y", "z")), knots = read("knots"), method = "REML")
write(predict(fit, read("targets")), file.path(folder, "predicted"), ncolumns = 1)
