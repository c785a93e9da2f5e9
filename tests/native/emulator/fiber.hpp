// A stack to switch to and from. ucontext makes a system call at each switch, so x86-64 Linux,
// where the tests mostly run, has a switch of its own.
#pragma once

#include <cstdint>
#include <vector>

#if defined(__x86_64__) && defined(__ELF__)

extern "C" void se2_switch_stack(void** save, void* resume);
asm(R"(
  .pushsection .text
  .globl se2_switch_stack
  .hidden se2_switch_stack
se2_switch_stack:
  .irp register, rbp, rbx, r12, r13, r14, r15
  push %\register
  .endr
  mov %rsp, (%rdi)
  mov %rsi, %rsp
  .irp register, r15, r14, r13, r12, rbx, rbp
  pop %\register
  .endr
  ret
  .popsection
)");

struct Fiber {
  void* top = nullptr;

  void start(std::vector<char>& stack, void (*entry)()) {
    void** end = reinterpret_cast<void**>(uintptr_t(stack.data() + stack.size()) / 16 * 16);
    end[-2] = reinterpret_cast<void*>(entry);
    top = end - 8;
  }
  void switch_to(Fiber& other) { se2_switch_stack(&top, other.top); }
};

#else

#include <ucontext.h>

struct Fiber {
  ucontext_t context;

  void start(std::vector<char>& stack, void (*entry)()) {
    getcontext(&context);
    context.uc_stack.ss_sp = stack.data();
    context.uc_stack.ss_size = stack.size();
    makecontext(&context, entry, 0);
  }
  void switch_to(Fiber& other) { swapcontext(&context, &other.context); }
};

#endif
