#include "cpu/parallel.hpp"

#include <algorithm>
#include <atomic>
#include <system_error>
#include <thread>
#include <vector>

#include "common/status.hpp"

namespace se2cuda::cpu {
namespace {

constexpr double kWorkPerThread = 3e5;
constexpr std::chrono::milliseconds kPollInterval(50);

// No pool outlives the call, so there is none for a fork to break.
void run_on_new_threads(void (*work)(void*), void* data, unsigned threads, unsigned) {
  std::vector<std::thread> helpers;
  helpers.reserve(threads);
  try {
    while (helpers.size() + 1 < threads) helpers.emplace_back(work, data);
  } catch (const std::system_error&) {
    // The threads that did start share the tasks.
  }
  work(data);
  for (std::thread& helper : helpers) helper.join();
}

}  // namespace

Team::Team(const se2cuda_cpu_context& context, int64_t most_tasks, double work)
    : context_(context),
      size_(int(std::max(
          1.0, std::min({double(context.threads), double(most_tasks), work / kWorkPerThread})))) {}

bool Poller::interrupted() {
  const auto now = std::chrono::steady_clock::now();
  if (!ask_ || now - polled_ < kPollInterval) return false;
  polled_ = now;
  return ask_();
}

void Team::run(int64_t tasks, const std::function<void(int64_t, int)>& body) {
  std::atomic<int64_t> next_task{0};
  std::atomic<int> next_member{0};
  std::atomic<bool> stopped{false};
  const std::thread::id caller = std::this_thread::get_id();
  auto work = [&] {
    const int member = next_member++;
    const bool polls = std::this_thread::get_id() == caller;
    for (int64_t task; !stopped && (task = next_task++) < tasks;) {
      body(task, member);
      if (polls && poller_.interrupted()) stopped = true;
    }
  };
  if (size_ == 1) {
    work();
  } else {
    const auto run_team = context_.run_team ? context_.run_team : run_on_new_threads;
    run_team([](void* data) { (*static_cast<decltype(work)*>(data))(); }, &work, size_, 0);
  }
  if (stopped) throw Interrupted();
}

}  // namespace se2cuda::cpu
