# Times fdaPDE's density or functional PCA on the tables in a folder, for peer_models.py.
options(rgl.useNULL = TRUE)
suppressMessages(library(fdaPDE))
folder <- commandArgs(trailingOnly = TRUE)[1]
read <- function(name) {
  path <- file.path(folder, name)
  if (file.exists(path)) unname(as.matrix(read.table(path)))
}
nodes <- read("nodes"); cells <- read("cells"); points <- read("points"); z <- read("z"); lam <- c(read("lam"))

seconds <- system.time({
  basis <- create.FEM.basis(create.mesh.2D(nodes = nodes, triangles = cells))
  field <- if (is.null(z)) {
    DE.FEM(data = points, FEMbasis = basis, lambda = lam)$g
  } else {
    FPCA.FEM(locations = points, datamatrix = z, FEMbasis = basis, lambda = lam, nPC = 3)$loadings.FEM$coeff[, 1]
  }
})[["elapsed"]]
write(sprintf("%.17g", c(seconds, field)), file.path(folder, "result"))
