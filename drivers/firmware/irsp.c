#include "irsp.h"

#include <string.h>

enum { VERSION = 1, REPLY = 0x80, FLAG_RESET = 0x01, MAX_NAME = 32 };
enum { HELLO = 1, STAGE, LATCH, STATUS, READ };
enum { OK, UNKNOWN_COMMAND, BAD_ARGUMENT, PATTERN_INCOMPLETE };
enum { BETWEEN_FRAMES, IN_FRAME, OVERRUN };
enum { HEAD = 2, REPLY_HEAD = 4, CRC_BYTES = 4 };

#define CRC_START UINT32_C(0xFFFFFFFF)
/* What the register holds after any message followed by its own CRC. */
#define CRC_RESIDUE UINT32_C(0xDEBB20E3)

static uint32_t crc_step(uint32_t crc, uint8_t byte) {
    crc ^= byte;
    for (uint8_t bit = 0; bit < 8; bit++)
        crc = crc & 1 ? crc >> 1 ^ UINT32_C(0xEDB88320) : crc >> 1;
    return crc;
}

static uint32_t crc_of(const uint8_t *bytes, uint16_t size) {
    uint32_t crc = CRC_START;
    while (size--) crc = crc_step(crc, *bytes++);
    return ~crc;
}

static uint32_t get(const uint8_t *bytes, uint8_t size) {
    uint32_t value = 0;
    while (size--) value = value << 8 | bytes[size];
    return value;
}

static uint8_t *put(uint8_t *bytes, uint32_t value, uint8_t size) {
    for (; size--; value >>= 8) *bytes++ = (uint8_t)value;
    return bytes;
}

/* Send the reply whose data is already in `frame`, and ends at `end`. */
static void reply(irsp_board *board, uint8_t status, uint8_t *end) {
    uint8_t *at = board->frame;
    at[0] |= REPLY;
    at[2] = status;
    at[3] = board->flags;
    end = put(end, crc_of(at, (uint16_t)(end - at)), CRC_BYTES);
    board->send(0);
    for (;; at++) {
        uint8_t run = 0;
        while (at + run < end && at[run]) run++;
        board->send((uint8_t)(run + 1));
        while (run--) board->send(*at++);
        if (at == end) break;
    }
    board->send(0);
}

static uint8_t stage(irsp_board *board, const uint8_t *payload, uint8_t size) {
    if (size < 2 || get(payload, 2) + size - 2 > board->size) return BAD_ARGUMENT;
    memcpy(board->staged + get(payload, 2), payload + 2, size - 2u);
    return OK;
}

static uint8_t latch(irsp_board *board, const uint8_t *payload, uint8_t size) {
    if (size < CRC_BYTES || stage(board, payload + CRC_BYTES, (uint8_t)(size - CRC_BYTES)) != OK)
        return BAD_ARGUMENT;
    if (crc_of(board->staged, board->size) != get(payload, CRC_BYTES)) return PATTERN_INCOMPLETE;
    memcpy(board->latched, board->staged, board->size);
    board->latch(board->latched, board->size);
    return OK;
}

static uint8_t *describe(const irsp_board *board, uint8_t *data) {
    *data++ = VERSION;
    data = put(put(data, board->rows, 2), board->cols, 2);
    *data++ = board->bits;
    *data++ = IRSP_CHUNK;
    for (uint8_t i = 0; i < MAX_NAME && board->name[i]; i++) *data++ = (uint8_t)board->name[i];
    return data;
}

static void execute(irsp_board *board, uint8_t size) {
    const uint8_t *payload = board->frame + HEAD;
    uint8_t *data = board->frame + REPLY_HEAD;
    switch (board->frame[0]) {
    case HELLO:
        reply(board, OK, describe(board, data));
        board->flags = 0;
        break;
    case STAGE:
        stage(board, payload, size);
        break;
    case LATCH:
        reply(board, latch(board, payload, size), data);
        break;
    case STATUS:
        reply(board, OK, put(data, crc_of(board->latched, board->size), CRC_BYTES));
        break;
    case READ: {
        uint32_t offset = get(payload, 2);
        uint8_t count = payload[2];
        if (size != 3 || count > IRSP_CHUNK || offset + count > board->size) {
            reply(board, BAD_ARGUMENT, data);
        } else {
            memcpy(data, board->latched + offset, count);
            reply(board, OK, data + count);
        }
        break;
    }
    default: /* A line that echoes must not make the board answer its own replies. */
        if (!(board->frame[0] & REPLY)) reply(board, UNKNOWN_COMMAND, data);
    }
}

static void append(irsp_board *board, uint8_t byte) {
    if (board->length == sizeof board->frame) {
        board->state = OVERRUN;
    } else {
        board->frame[board->length++] = byte;
        board->crc = crc_step(board->crc, byte);
    }
}

static void await_frame(irsp_board *board) {
    board->state = BETWEEN_FRAMES;
    board->length = board->run_left = 0;
    board->crc = CRC_START;
}

void irsp_start(irsp_board *board) {
    board->size = (uint16_t)IRSP_PATTERN_BYTES(board->rows, board->cols, board->bits);
    board->flags = FLAG_RESET;
    await_frame(board);
    memset(board->staged, 0, board->size);
    memset(board->latched, 0, board->size);
    board->latch(board->latched, board->size);
}

/* COBS and the CRC are worked out byte by byte, so that a small receive buffer keeps up. */
void irsp_receive(irsp_board *board, uint8_t byte) {
    if (byte == 0) {
        if (board->state == IN_FRAME && board->run_left == 0 &&
            board->length >= HEAD + CRC_BYTES && board->crc == CRC_RESIDUE)
            execute(board, (uint8_t)(board->length - HEAD - CRC_BYTES));
        await_frame(board);
    } else if (board->run_left) {
        board->run_left--;
        append(board, byte);
    } else {
        board->run_left = (uint8_t)(byte - 1);
        if (board->state == BETWEEN_FRAMES)
            board->state = IN_FRAME;
        else
            append(board, 0);
    }
}
