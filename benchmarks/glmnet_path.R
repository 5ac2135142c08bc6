# Times glmnet on a problem that kernel.py wrote, and saves its coefficients.
suppressMessages(library(glmnet))
args <- commandArgs(TRUE)
folder <- args[1]; family <- args[2]; repeats <- as.integer(args[3])
read <- function(name) {
  path <- file.path(folder, name)
  readBin(path, "double", file.size(path) / 8)
}
y <- read("y"); weights <- read("weights"); lambdas <- read("lambdas")
x <- matrix(read("x"), nrow = length(y))
glmnet.control(fdev = 0, devmax = 1)  # solve the whole grid
run <- function() glmnet(x, y, family = family, weights = weights, lambda = lambdas, standardize = FALSE)
fit <- run()
seconds <- sum(system.time(for (i in seq_len(repeats)) run())[1:2]) / repeats
writeBin(as.vector(as.matrix(coef(fit))), file.path(folder, "coefs"))
cat(seconds)
