// What an access point does without a scheduler.
#include <numeric>

#include "aoisched/driver.h"
#include "blocks.h"
#include "budgets.h"

namespace aoisched {
namespace {

class Turns {
 public:
  std::vector<Assignment> operator()(const AccessPoint& available, int64_t slot) {
    // A counter that wraps, or stands still, has gone on by one slot at least.
    tick_ = (tick_ + std::max<int64_t>(slot - slot_, 1)) % kMostSlots;
    slot_ = slot;
    const auto& users = available.users;
    const auto& channels = available.channels;
    const int limit = available.max_transmissions;
    if (line_.size() > kMostRemembered) Forget(IdsOf(users));
    std::vector<std::pair<Place*, const User*>> waiting;
    for (const User& user : users) {
      // Newcomers join the end of the line. Those who are missing may only be asleep.
      Place& place = line_.try_emplace(user.id, Place{++stamps_, {0, tick_}}).first->second;
      place.bucket.share = IsLimited(user) ? user.max_grant_share : 1;
      place.bucket.tick = std::min(place.bucket.tick, tick_);
      if (place.bucket.Allows(tick_)) waiting.emplace_back(&place, &user);
    }
    const Split* split = DrawSplit(channels);
    const size_t width = split ? split->size() : channels.size();
    size_t count = std::min(waiting.size(), width);
    if (limit > 0) count = std::min<size_t>(count, limit);
    if (!count) return {};
    std::partial_sort(waiting.begin(), waiting.begin() + count, waiting.end(),
                      [](const auto& a, const auto& b) { return a.first->stamp < b.first->stamp; });
    // Without this shift, the pairs would repeat after lcm(N, M) turns with some left out.
    const size_t shift = split ? Draw() : turns_ / std::lcm(users.size(), channels.size());
    std::vector<Assignment> pairs;
    for (size_t n = 0; n < count; ++n, ++turns_) {
      const auto [place, user] = waiting[n];
      place->stamp = ++stamps_;
      place->bucket.Spend(tick_);
      const size_t seat = (turns_ + shift) % width;
      pairs.push_back({user->id, channels[split ? (*split)[seat] : seat].id});
    }
    return pairs;
  }

 private:
  static constexpr size_t kMostRemembered = 16'384;

  struct Place {
    uint64_t stamp;
    Bucket bucket;
  };

  // Null unless some channels overlap.
  const Split* DrawSplit(const std::vector<Channel>& channels) {
    const auto same = [](const Channel& a, const Channel& b) { return a.blocks == b.blocks; };
    if (!std::equal(channels.begin(), channels.end(), channels_.begin(), channels_.end(), same)) {
      channels_ = channels;
      splits_ = Splits(channels);
    }
    return splits_.size() > 1 ? &splits_[Draw() % splits_.size()] : nullptr;
  }

  // Any fixed cycle of splits would fall into step with some numbers of users. This is Knuth's MMIX
  // generator, so that the Python driver draws the same.
  uint64_t Draw() {
    random_ = random_ * 6364136223846793005u + 1442695040888963407u;
    return random_ >> 33;
  }

  void Forget(const Ids& present) {
    for (auto each = line_.begin(); each != line_.end();) {
      each = present.count(each->first) ? std::next(each) : line_.erase(each);
    }
  }

  std::unordered_map<std::string, Place> line_;
  std::vector<Channel> channels_;
  std::vector<Split> splits_;
  uint64_t stamps_ = 0, turns_ = 0, random_ = 0;
  int64_t tick_ = 0, slot_ = -1;
};

}  // namespace

Fallback RoundRobin() { return Turns(); }

}  // namespace aoisched
