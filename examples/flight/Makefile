# Only the export needs Python. Keep its two files, and the rest builds anywhere.
BARRIERBENCH ?= $(or $(wildcard ../../.venv/bin/barrierbench),barrierbench)
CFLAGS ?= -std=c99 -O2 -Wall -Wextra -Werror -pedantic

.PHONY: fly
fly: flight
	./flight

flight: main.c controller.c
	$(CC) $(CFLAGS) $^ -lm -o $@

controller.c:
	$(BARRIERBENCH) export --system fixed-wing --override bf-line --c .
