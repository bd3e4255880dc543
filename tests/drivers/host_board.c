/* The C firmware as a library, so that a test can put it behind a pseudo-terminal. */
#include <stdlib.h>
#include <string.h>

#include "irsp.h"

static irsp_board board;
static uint8_t staged[8192], latched[8192];

uint8_t surface[8192], sent[65536];
int latches, sent_size;

static void latch(const uint8_t *pattern, uint16_t size) {
    memcpy(surface, pattern, size);
    latches++;
}

static void send(uint8_t byte) { sent[sent_size++] = byte; }

void boot(int rows, int cols, int bits) {
    board = (irsp_board){.rows = (uint16_t)rows, .cols = (uint16_t)cols, .bits = (uint8_t)bits,
                         .name = "irsd-sim", .staged = staged, .latched = latched,
                         .latch = latch, .send = send};
    irsp_start(&board);
}

void feed(const uint8_t *bytes, int size) {
    sent_size = 0;
    while (size--) irsp_receive(&board, *bytes++);
}
