/* An AVR under simavr:  emulator PROCESSOR FLASH.bin BOOT_ADDRESS.  avr_plant.h is its other end. */
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>

#include "link.h"

enum { CYCLES_IN_US = 16, GPIOR0 = 0x3E, GPIOR1 = 0x4A, GPIOR2 = 0x4B, MCUSR = 0x54, POWER_ON = 1, RESET_PIN = 2,
       WATCHDOG = 8 };

static Bytes sent, commands, readings;
static size_t readings_taken;

static double now(avr_t *avr) { return (double)avr->cycle / CYCLES_IN_US; }

static void on_sent(avr_irq_t *irq, uint32_t byte, void *unused) { add(&sent, byte); }

static void on_command(avr_t *avr, avr_io_addr_t address, uint8_t byte, void *unused) { add(&commands, byte); }

static uint8_t on_reading(avr_t *avr, avr_io_addr_t address, void *unused) {
    return readings.data[readings_taken++];
}

static void on_call(avr_t *avr, avr_io_addr_t address, uint8_t kind, void *unused) {
    tell(kind, now(avr), &commands);
    readings.length = readings_taken = 0;
    if (kind == 'S') answer(&readings);
}

int main(int count, char **words) {
    static uint8_t code[1 << 18];
    uint32_t quiet = 0;
    avr_t *avr = avr_make_mcu_by_name(words[1]);
    avr_init(avr);
    avr->frequency = CYCLES_IN_US * 1000000;
    avr_loadcode(avr, code, fread(code, 1, sizeof code, fopen(words[2], "rb")), 0);
    avr->codeend = avr->flashend;
    avr->pc = avr->reset_pc = atoi(words[3]);
    avr->data[MCUSR] = POWER_ON;
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &quiet);
    avr_irq_t *port = avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), 0);
    avr_irq_register_notify(port + UART_IRQ_OUTPUT, on_sent, NULL);
    avr_register_io_write(avr, GPIOR0, on_call, NULL);
    avr_register_io_write(avr, GPIOR1, on_command, NULL);
    avr_register_io_read(avr, GPIOR2, on_reading, NULL);
    for (avr_cycle_count_t end = 0;;) {
        static Bytes received;
        tell('E', now(avr), &sent);
        if (answer(&received) == 'R') {
            avr_reset(avr);
            avr->data[MCUSR] = RESET_PIN;
        }
        for (size_t k = 0; k < received.length; ++k) avr_raise_irq(port + UART_IRQ_INPUT, received.data[k]);
        received.length = 0;
        for (end += SLICE_US * CYCLES_IN_US; avr->cycle < end;) {
            const uint8_t causes = avr->data[MCUSR];
            if (avr_run(avr) >= cpu_Done) return 1;
            if (avr->data[MCUSR] & ~causes & WATCHDOG) tell('W', now(avr), &commands);
        }
    }
}
