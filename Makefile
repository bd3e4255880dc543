PYTHON ?= python3
JOBS := demo page test lint test-oldest

.PHONY: $(JOBS)
$(JOBS):
	@$(PYTHON) tools/make.py $@
