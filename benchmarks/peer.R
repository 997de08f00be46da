# Times fdaPDE on the tables in a folder, for peer.py.
options(rgl.useNULL = TRUE)
suppressMessages(library(fdaPDE))
folder <- commandArgs(trailingOnly = TRUE)[1]
read <- function(name) {
  path <- file.path(folder, name)
  if (file.exists(path)) unname(as.matrix(read.table(path)))
}
nodes <- read("nodes"); cells <- read("cells"); points <- read("points"); x <- read("x")
z <- c(read("z")); lams <- c(read("lams"))

seconds <- system.time({
  mesh <- if (ncol(nodes) == 2) create.mesh.2D(nodes = nodes, triangles = cells) else create.mesh.3D(nodes, cells)
  search <- if (length(lams) > 1) list(lambda.selection.lossfunction = "GCV", DOF.evaluation = "stochastic")
  fit <- do.call(smooth.FEM, c(search, list(
    locations = points, observations = z, FEMbasis = create.FEM.basis(mesh), covariates = x, lambda = lams)))
})[["elapsed"]]

best <- if (length(lams) > 1) fit$optimization$lambda_position else 1
write(sprintf("%.17g", c(seconds, lams[best], fit$solution$z_hat)), file.path(folder, "result"))
