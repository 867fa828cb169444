# Write tests/data/model_matrices.json: R's model matrix for each of formulas.txt, on simulated rows.
# Run it from the root of the repository, with lme4, MASS and jsonlite installed.
library(splines)
library(MASS)
dummy <- lme4::dummy
invisible(Sys.setlocale("LC_COLLATE", "C"))

set.seed(1)
n <- 24
d <- data.frame(
  y = round(rnorm(n), 2), x = round(runif(n, 0.1, 4), 2), z = round(rnorm(n), 2),
  n = rep(1:4, 6)[sample(n)] * 5, p = round(runif(n, 0.05, 0.95), 2),
  f = rep(c("p", "q", "r"), 8), a = rep(c("u", "v"), each = 12), flag = runif(n) < 0.5,
  tied = c(rep(0, 10), 1:14), date = format(as.Date("2020-01-01") + sample(400, n))
)
d$dose <- ifelse(d$f == "p", NA, round(runif(n, 1, 9), 1))
d$site <- replace(rep(c("e", "w"), 12), c(3, 8), NA)
new <- data.frame(
  y = 0, x = 4.5, z = -3, n = 10, p = 0.5, f = "q", a = "v", flag = TRUE, tied = 3,
  date = "2022-03-04", dose = 2, site = "w"
)
dated <- function(table) transform(table, date = as.Date(date))

pin <- function(line) {
  # After "# own", R would learn again from new data, where a fit keeps what it has learned.
  text <- sub(" *#.*", "", line)
  frame <- model.frame(as.formula(text), dated(d), drop.unused.levels = TRUE)
  matrix <- model.matrix(terms(frame), frame)
  offset <- model.offset(frame)
  found <- list(
    formula = text, rows = as.integer(rownames(frame)) - 1, columns = t(unname(matrix[, , drop = FALSE])),
    response = as.numeric(model.response(frame)) - if (is.null(offset)) 0 else offset
  )
  if (!grepl("# own", line)) {
    right <- delete.response(terms(frame))
    row <- suppressWarnings(model.frame(right, dated(new), xlev = .getXlevels(right, frame)))
    found$new <- I(as.numeric(model.matrix(right, row, attr(matrix, "contrasts"))))
  }
  found
}

as_json <- function(x) jsonlite::toJSON(x, digits = I(10), na = "null", auto_unbox = TRUE, dataframe = "columns")
pins <- sapply(lapply(readLines("tests/data/formulas.txt"), pin), as_json)
writeLines(
  c(sprintf('{"data": %s,\n"new": %s,\n"pins": [', as_json(d), as_json(new)), paste(pins, collapse = ",\n"), "]}"),
  "tests/data/model_matrices.json"
)
