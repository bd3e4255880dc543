// An irsp board: an Arduino with a chain of 74HC595 shift registers.
//
// The pattern's first bit is shifted first, so element 1 ends up on output Q7 of the
// register that is farthest from the Arduino. Describe any other wiring in irsd's config.

#include "irsp.h"

const uint16_t ROWS = 16, COLS = 16;
const uint8_t BITS = 1;
const unsigned long BAUD = 115200;
const uint8_t DATA_PIN = 11, CLOCK_PIN = 13, LATCH_PIN = 10;

static uint8_t staged[IRSP_PATTERN_BYTES(ROWS, COLS, BITS)], latched[sizeof staged];
static irsp_board board;

static void shiftAndLatch(const uint8_t *pattern, uint16_t size) {
    for (uint16_t i = 0; i < size; i++) shiftOut(DATA_PIN, CLOCK_PIN, MSBFIRST, pattern[i]);
    digitalWrite(LATCH_PIN, HIGH);
    digitalWrite(LATCH_PIN, LOW);
}

static void sendByte(uint8_t value) { Serial.write(value); }

void setup() {
    pinMode(DATA_PIN, OUTPUT);
    pinMode(CLOCK_PIN, OUTPUT);
    pinMode(LATCH_PIN, OUTPUT);
    Serial.begin(BAUD);
    board.rows = ROWS;
    board.cols = COLS;
    board.bits = BITS;
    board.name = "shift registers";
    board.staged = staged;
    board.latched = latched;
    board.latch = shiftAndLatch;
    board.send = sendByte;
    irsp_start(&board);
}

void loop() {
    while (Serial.available()) irsp_receive(&board, Serial.read());
}
