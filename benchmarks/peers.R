# Time R's fitting engines: Rscript peers.R DATA SERIES.json. Prints seconds and answers as JSON.
suppressPackageStartupMessages({
  library(gnm); library(systemfit); library(forecast); library(jsonlite)
})
arguments <- commandArgs(trailingOnly = TRUE)
results <- list()

# The median of three runs. gnm draws its starts at random, so the lowest answer is compared.
measure <- function(name, job) {
  runs <- lapply(1:3, function(seed) {
    set.seed(seed)
    seconds <- system.time(answer <- suppressWarnings(job()))[["elapsed"]]
    list(seconds = seconds, answer = answer)
  })
  results[[name]] <<- list(
    seconds = median(sapply(runs, `[[`, "seconds")),
    answer = do.call(pmin, c(lapply(runs, `[[`, "answer"), na.rm = TRUE))
  )
}

with_factors <- function(cells) {
  transform(cells, x = factor(age), t = factor(year), c = factor(year - age), u = age - mean(unique(age)),
            s = year - min(year))
}

counts <- function(formula, cells, ...) {
  gnm(formula, offset = log(exposure), family = poisson, data = cells, verbose = FALSE, ...)
}

england <- read.csv(file.path(arguments[1], "england_wales_males.csv"))
all_ages <- with_factors(england)
old <- subset(england, age >= 55 & age <= 89)
clipped <- with_factors(subset(old, year - age >= min(year - age) + 3 & year - age <= max(year - age) - 3))
old <- with_factors(old)

measure("lee_carter", function() deviance(counts(deaths ~ -1 + x + Mult(x, t), all_ages)))
measure("apc", function() deviance(counts(deaths ~ -1 + x + t + c, clipped)))
measure("m7", function() deviance(counts(deaths ~ -1 + t + t:u + t:I(u^2) + c, clipped)))
# From random starts this model often stalls, so it starts from Lee-Carter's values, which are not timed.
set.seed(1)
simpler <- coef(counts(deaths ~ -1 + x + Mult(x, t), clipped))
measure("renshaw_haberman", function() {
  start <- c(simpler, rep(0, nlevels(clipped$c) - 1))
  deviance(counts(deaths ~ -1 + x + Mult(x, t) + c, clipped, start = start))
})
measure("lee_carter_improvement", function() deviance(counts(deaths ~ -1 + x + x:s + Mult(x, t), old)))
measure("cbd_improvement", function() deviance(counts(deaths ~ -1 + x + t + t:u, old)))
measure("apc_improvement", function() deviance(counts(deaths ~ -1 + x + x:s + t + c, old)))

spain <- with_factors(subset(read.csv(file.path(arguments[1], "spain_regions.csv")), sex == "male"))
spain$i <- factor(spain$population, unique(spain$population))
spain$cell <- interaction(spain$x, spain$i)
spain$common <- 0

probabilities <- function(formula, cells, ...) {
  do.call(gnm, list(formula, offset = quote(common), weights = quote(lx), family = quasibinomial,
                    data = quote(cells), verbose = FALSE, ...))
}

# From random starts the larger models take gnm ten times as long, so all four get a sensible one.
own <- qlogis(with(spain, tapply(qx, list(x, i), mean))) + 0.3
level <- rowMeans(own)
ones <- function(groups) rep(1, nlevels(groups))
falling <- seq(0, -0.6, length.out = nlevels(spain$t))
pooled <- function(name, formula, start, ...) {
  measure(name, function() deviance(probabilities(formula, spain, start = unname(start), ...)))
}
pooled("additive", qx ~ -1 + x + Mult(x, t) + i, c(level, ones(spain$x), falling, 0 * ones(spain$i)[-1]))
pooled("multiplicative", qx ~ -1 + x + Mult(x, t, i), c(level, ones(spain$x), falling, ones(spain$i)),
       constrain = 2 * nlevels(spain$x) + 1)  # the first k is 0, which here restricts the model
pooled("common_factor", qx ~ Mult(x, t), c(own, ones(spain$x), falling), eliminate = quote(cell))
pooled("joint_k", qx ~ Mult(cell, t), c(own, ones(spain$cell), falling), eliminate = quote(cell))
measure("augmented_common_factor", function() {
  parts <- split(spain, spain$i)
  nation <- probabilities(qx ~ -1 + x + Mult(x, t), parts[[1]])
  regions <- sapply(parts[-1], function(cells) {
    cells$common <- predict(nation)
    fit <- probabilities(qx ~ -1 + x + Mult(x, t), cells)
    if (is.null(fit) || !fit$converged) NA_real_ else deviance(fit)
  })
  unname(c(deviance(nation), regions))
})

series <- as.data.frame(fromJSON(arguments[2]))
steps <- data.frame(now = series[-1, ], before = series[-nrow(series), ])
measure("sur", function() {
  equations <- list(
    I(now.K_male - before.K_male) ~ 1, now.k_male ~ before.k_male,
    I(now.K_female - before.K_female) ~ 1, now.k_female ~ before.k_female
  )
  unname(coef(systemfit(equations, "SUR", data = steps, maxiter = 500, tol = 1e-10, methodResidCov = "noDfCor")))
})
measure("auto", function() unname(arimaorder(auto.arima(series$K_male))))

cat(toJSON(results, digits = NA, na = "null"))
