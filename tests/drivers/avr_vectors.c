/* Feeds INPUT to the firmware on a simulated ATmega328P, and prints its replies in hex. */
#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>

#include "irsp.h"

static const uint8_t input[] = {INPUT};
static uint8_t staged[2], latched[2];

static void print(char character) {
    loop_until_bit_is_set(UCSR0A, UDRE0);
    UDR0 = character;
}

static void send(uint8_t byte) {
    print("0123456789abcdef"[byte >> 4]);
    print("0123456789abcdef"[byte & 15]);
}

static void latch(const uint8_t *pattern, uint16_t size) {}

static irsp_board board = {2, 3, 2, "irsd-sim", staged, latched, latch, send};

int main(void) {
    UCSR0B = _BV(TXEN0);
    irsp_start(&board);
    for (uint16_t i = 0; i < sizeof input; i++) irsp_receive(&board, input[i]);
    print('\n');
    cli();
    sleep_mode();
}
