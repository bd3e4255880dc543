PYTHON ?= python3
JOBS := demo page test test-quick test-device test-vision test-service lint docs benchmark set-up set-up-oldest test-oldest

.PHONY: $(JOBS)
$(JOBS):
	@$(PYTHON) tools/make.py $@
