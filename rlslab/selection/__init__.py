"""Which model suits a log: the candidates, their score and the choice."""
