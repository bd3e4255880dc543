/* The board's side of irsp: portable C99, with no heap. docs/reference/irsp.md is the specification. */
#ifndef IRSP_H
#define IRSP_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define IRSP_CHUNK 240
#define IRSP_PATTERN_BYTES(rows, cols, bits) (((uint32_t)(rows) * (cols) * (bits) + 7) / 8)

/* Fill in everything down to `send`, then call irsp_start. */
typedef struct {
    uint16_t rows, cols;
    uint8_t bits;
    const char *name;
    uint8_t *staged, *latched; /* IRSP_PATTERN_BYTES each */
    /* Put the pattern on the surface. The acknowledgement leaves once this returns. */
    void (*latch)(const uint8_t *pattern, uint16_t size);
    void (*send)(uint8_t byte);

    uint16_t size;
    uint32_t crc;     /* of the frame so far */
    uint8_t length;   /* of the frame so far */
    uint8_t run_left; /* bytes until the next COBS code */
    uint8_t state, flags;
    uint8_t frame[253];
} irsp_board;

/* Latch the pattern of zeros, and flag the reset to the host. */
void irsp_start(irsp_board *board);

/* Take one byte from the line. The callbacks run inside this call. */
void irsp_receive(irsp_board *board, uint8_t byte);

#ifdef __cplusplus
}
#endif
#endif
