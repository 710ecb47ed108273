/* On a bare Cortex-M4F: prints whether an export passes its self-test, and the ticks of its steps. */
#include "model.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define SYSTICK_CONTROL REGISTER(0xE000E010)
#define SYSTICK_RELOAD REGISTER(0xE000E014)
#define SYSTICK_NOW REGISTER(0xE000E018)
#define SYSTICK_MASK 0xFFFFFFu

enum { WRITE = 0x04, EXIT = 0x18, FINISHED = 0x20026, FAILED = 0x20023 };

bool model_selftest(void);

static void ask_host(uint32_t operation, uintptr_t argument)
{
    register uint32_t r0 __asm__("r0") = operation;
    register uintptr_t r1 __asm__("r1") = argument;

    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(uint32_t number)
{
    char text[12];
    char *start = &text[10];

    text[10] = '\n';
    text[11] = '\0';
    do {
        *--start = (char)('0' + number % 10);
        number /= 10;
    } while (number);
    ask_host(WRITE, (uintptr_t)start);
}

__attribute__((noinline)) static uint32_t ticks_of_steps(void)
{
    static const float rows[] = {
#include "rows.h"
    };
    model_state s;
    uint32_t ticks = 0;

    model_init(&s);
    for (uint32_t i = 0; i < sizeof(rows) / sizeof(rows[0]); i += MODEL_COLUMNS) {
        float innovation;
        const uint32_t before = SYSTICK_NOW;

        model_step(&s, &rows[i], true, &innovation);
        ticks += (before - SYSTICK_NOW) & SYSTICK_MASK;
    }
    return ticks;
}

void reset(void)
{
    COPROCESSOR_ACCESS |= 0xFu << 20;
    SYSTICK_RELOAD = SYSTICK_MASK;
    SYSTICK_CONTROL = 5; /* On, at the processor's clock. */
    print(model_selftest());
    print(ticks_of_steps());
    ask_host(EXIT, FINISHED);
}

static void fault(void)
{
    ask_host(EXIT, FAILED);
}

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))0x20100000, reset, fault, fault};
