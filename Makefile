PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
DEMO_READY := .venv/.demo-ready
INSTALL := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt
LOWEST := .venv-lowest

# About a minute of tests, which between them use every dependency.
LOWEST_TESTS := \
	tests/collector/test_access.py \
	tests/collector/test_service.py \
	tests/core/maths/test_topology.py \
	tests/core/tables/test_frames.py \
	tests/core/tables/test_reading.py \
	tests/core/wire/tls/test_crl.py \
	tests/core/wire/tls/test_grants.py \
	tests/core/wire/tls/test_revocation.py \
	tests/coordinator/problems/test_inference.py \
	tests/walkfit/test_cli.py::test_a_terminal_shows_live_progress \
	tests/walkfit/test_cli.py::test_fit_then_predict \
	tests/walkfit/test_deploy.py::test_the_examples_work_as_their_comments_say \
	tests/walkfit/test_engine.py \
	tests/walkfit/test_experiments.py::test_compare_gives_one_table_and_one_plot_for_files \
	tests/walkfit/test_experiments.py::test_the_optimum_is_the_pooled_fit \
	tests/walkfit/test_services.py::test_each_service_has_health_and_reflection_and_stops_on_sigterm \
	tests/walkfit/test_usage.py

# Python compiles only what is imported, which is far quicker than having pip compile everything.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-lowest lint bench protos constraints

demo: $(or $(wildcard $(READY)),$(DEMO_READY))
	$(BIN)/walkfit demo

# Many tests wait for other processes, so three workers keep two cores busy.
test: $(READY)
	$(BIN)/pytest -n 3 --dist loadgroup $(ARGS)

test-lowest: $(LOWEST)/.ready
	$(LOWEST)/bin/pytest -n 2 --dist loadgroup --disable-warnings $(LOWEST_TESTS) $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(READY)
	$(BIN)/python -m benchmarks $(ARGS)

# The mapping gives the generated modules their place in the package; protos/ itself stays flat.
protos: $(READY)
	PATH="$(BIN):$$PATH" $(BIN)/python -m grpc_tools.protoc -Iwalkfit_core/wire=protos \
		--python_out=. --grpc_python_out=. --mypy_out=quiet:. --mypy_grpc_out=quiet:. protos/*.proto

constraints: $(READY)
	$(BIN)/pip list --format freeze --exclude-editable --exclude pip --exclude setuptools > constraints.txt

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable '.[dev]'
	touch $@

# The demo needs only an agent's dependencies. Every other target adds the rest.
$(DEMO_READY): pyproject.toml agent_service/pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) editables $$($(BIN)/python .ci/requirements agent_service/pyproject.toml)
	$(INSTALL) --no-deps --no-build-isolation --editable .
	touch $@

# Each dependency has the lowest version that the two projects allow, and pip picks the newest of all else.
$(LOWEST)/.ready: pyproject.toml agent_service/pyproject.toml .ci/requirements
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) .ci/requirements --lowest pyproject.toml parquet xlsx > $(LOWEST)/lowest.txt
	$(PYTHON) .ci/requirements --lowest agent_service/pyproject.toml parquet xlsx >> $(LOWEST)/lowest.txt
	$(LOWEST)/bin/pip install --quiet --no-compile --constraint $(LOWEST)/lowest.txt --editable '.[test]'
	touch $@
