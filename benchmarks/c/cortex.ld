/* The emulated board. Nothing is linked into RAM, since an export has no variables of its own. */
ENTRY(reset)
MEMORY { FLASH (rx) : ORIGIN = 0, LENGTH = 4M }
SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > FLASH
    /DISCARD/ : { *(.data*) *(.bss*) *(COMMON) }
}
