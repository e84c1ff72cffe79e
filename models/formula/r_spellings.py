"""What R's users write in formulas, and what cosreg has in its place."""

_SPELLINGS = {
    "te() ti() t2()": "For a surface write s(x, z), which includes s(x) and s(z).",
    "ns()": "For a natural spline write cr(x, df=4, constraints='center'), or a smooth, s(x).",
    "fs() pb() cs() ps() lo() rcs() pspline() gp()": "For a smooth write s(x).",
    "pbm() mo()": 'For a monotone smooth write s(x, shape="increasing"), where x holds numbers.',
    "cbind() trials()": 'Put the successes before the ~, and give family="logit" and trials=.',
    "Surv() cens()": "Put the time or the limit before the ~, and give event=, which is 1 where "
    'the event was seen; or censored=, whose values are "left", "none" and "right". A start time '
    'is entry=. For proportional hazards, give family="cox".',
    "weights()": "Give weights= to the model, or precisions= for the weights of lm and gam.",
    "cluster()": "Give cluster= to the model.",
    "ar1() corAR1() corCAR1()": "Write ar(t), or for several series ar(t, by=g).",
    "car() bym2()": "Write areal(g), and give neighbours= to the model.",
    "crossbasis()": "For a distributed lag write s(x, lags=21, time=t).",
    "factor() as.factor() ordered() as.ordered() as.character()": "For a factor write C(g).",
    "strata()": 'Fit each stratum apart; or, for a Weibull, write C(g) and give spread="C(g)".',
    "frailty()": "For a frailty write (1 | g).",
    "relevel()": "Write C(g, Treatment('level')), with a number unquoted.",
    "interaction()": "Write C(a):C(b); for by=, make the combinations a column.",
    "random() re() Error()": "For random intercepts write (1 | g).",
    "ifelse()": "A comparison counts as 0 or 1, so write I((x > 0) * a + (x <= 0) * b).",
    "pmax() max()": "Write maximum(x, 0).",
    "pmin() min()": "Write minimum(x, 0).",
    "mean() sd()": "Write center(x) or scale(x).",
    "as.numeric() as.integer()": "True and false count as 1 and 0 already; convert text in "
    "the table.",
    "cut()": "Make the column with pandas.cut.",
    "c()": "Write several values as [1, 2].",
    "k= nbasis=": "The number of cosines is basis=, as in s(x, basis=20).",
    "bs=": 'Every smooth is a cosine series, so leave it out. For bs="cc" write periodic=True, '
    'bounds=(a, b); for "ad", adaptive=True; for "re", (1 | g) or (0 + x | g); for "fs", '
    '(s(x) | g); for "mrf", areal(g).',
    "sp= fx= m=": "The smoothness is estimated, so leave it out, or give Priors.",
    "weights=": "Give weights= to the model, outside the formula.",
    "TRUE T": "Write True.",
    "FALSE F": "Write False.",
    "in": "For %in%, write I((g == 'a') | (g == 'b')), or a:b for nesting.",
}
ADVICE = {name: advice for names, advice in _SPELLINGS.items() for name in names.split()}
