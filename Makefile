PYTHON ?= python3
JOBS := demo test lint test-oldest

.PHONY: $(JOBS)
$(JOBS):
	@$(PYTHON) tools/make.py $@
