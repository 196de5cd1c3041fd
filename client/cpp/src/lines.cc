#include "lines.h"

#include <algorithm>
#include <fstream>
#include <regex>
#include <sstream>

namespace aoisched {
namespace {

constexpr std::chrono::milliseconds kCallTime(2'000);

std::string Pem(const std::string& path) {
  if (path.empty()) return "";
  std::ostringstream text;
  if (!(text << std::ifstream(path).rdbuf())) throw Error("cannot read " + path);
  if (text.str().find("-----BEGIN ") == std::string::npos) throw Error(path + " is not a PEM file");
  return text.str();
}

std::shared_ptr<grpc::ChannelCredentials> Credentials(const std::optional<Tls>& tls) {
  if (!tls) return grpc::InsecureChannelCredentials();
  if (tls->cert.empty() != tls->key.empty()) {
    throw Error("a client certificate and its key must be given together");
  }
  return grpc::SslCredentials({Pem(tls->ca), Pem(tls->key), Pem(tls->cert)});
}

grpc::ChannelArguments Arguments(const std::string& address) {
  grpc::ChannelArguments arguments;
  arguments.SetMaxReceiveMessageSize(32 << 20);
  // gRPC's own backoff grows to two minutes, long after a restarted server is back.
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 100);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 500);
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  arguments.SetInt(GRPC_ARG_DNS_MIN_TIME_BETWEEN_RESOLUTIONS_MS, 500);
  // The server allows a ping every 5 s. Which timeout counts depends on gRPC's release.
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, 7'000);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, 4'000);
  arguments.SetInt("grpc.http2.ping_timeout_ms", 4'000);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_PERMIT_WITHOUT_CALLS, 1);
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  // A connection that is being made to a silent peer is given up as soon.
  arguments.SetInt(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, 4'000);
  const std::regex loopback(R"(unix.*|(.*[:/])?(127(\.\d+){3}|localhost|\[::1\]):\d+)");
  if (std::regex_match(address, loopback)) arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  return arguments;
}

std::string PercentEncoded(const std::string& text) {
  std::string encoded;
  for (const unsigned char c : text.substr(0, 128)) {
    if ((c < 128 && std::isalnum(c)) || std::string_view(":_.-~").find(c) != std::string::npos) {
      encoded += c;
    } else {
      encoded += {'%', "0123456789ABCDEF"[c >> 4], "0123456789ABCDEF"[c & 15]};
    }
  }
  return encoded;
}

bool IsNoAnswer(const grpc::Status& status) {
  switch (status.error_code()) {
    case grpc::UNAVAILABLE:
    case grpc::DEADLINE_EXCEEDED:
    case grpc::CANCELLED:  // From a server that is stopping.
      return true;
    case grpc::UNKNOWN:
    case grpc::INTERNAL:  // The server's own errors come with details.
      return status.error_details().empty();
    default:
      return false;
  }
}

}  // namespace

Lines::Lines(const Connection& connection, const std::string& access_point_id) {
  const auto& addresses = connection.addresses;
  if (addresses.empty() || std::count(addresses.begin(), addresses.end(), "")) {
    throw Error("a server address is empty; it is written HOST:PORT");
  }
  const auto& token = connection.token;
  if (std::any_of(token.begin(), token.end(), [](char c) { return c < ' ' || c > '~'; })) {
    throw Error("the token must be one line of printable ASCII");
  }
  if (!token.empty()) metadata_.emplace_back("authorization", "Bearer " + token);
  metadata_.emplace_back("aoisched-access-point", PercentEncoded(access_point_id));
  const auto credentials = Credentials(connection.tls);
  for (const std::string& address : addresses) {
    auto channel = grpc::CreateCustomChannel(address, credentials, Arguments(address));
    lines_.push_back({address, channel, v1::SchedulerService::NewStub(channel)});
  }
  current_ = std::hash<std::string>()(access_point_id) % lines_.size();  // It spreads a fleet.
}

void Lines::Try(const std::function<grpc::Status(Stub&, grpc::ClientContext*)>& call) {
  const Line& line = lines_[current_];
  grpc::ClientContext context;
  context.set_deadline(std::chrono::system_clock::now() + kCallTime / int(lines_.size()));
  for (const auto& [key, value] : metadata_) context.AddMetadata(key, value);
  std::unique_lock lock(mutex_);
  if (is_stopped_) throw Failure{grpc::UNAVAILABLE, "the driver is closed", true};
  under_way_ = &context;
  lock.unlock();
  const grpc::Status status = call(*line.stub, &context);
  lock.lock();
  under_way_ = nullptr;
  if (IsNoAnswer(status)) {
    current_ = (current_ + 1) % lines_.size();
    const std::string cause = "no answer from " + line.address + ": " + status.error_message();
    throw Failure{grpc::UNAVAILABLE, cause, true};
  }
  if (!status.ok()) {
    const bool is_full = status.error_details().find("STORE_FULL") != std::string::npos;
    throw Failure{status.error_code(), status.error_message(), is_full};
  }
}

void Lines::Pause(std::chrono::milliseconds length) {
  grpc::Channel& channel = *lines_[current_].channel;
  if (channel.GetState(true) != GRPC_CHANNEL_READY) {
    // gRPC reconnects promptly only while a thread waits on the channel.
    channel.WaitForConnected(std::chrono::system_clock::now() + length);
    return;
  }
  std::unique_lock lock(mutex_);
  stopping_.wait_for(lock, length, [&] { return is_stopped_; });
}

void Lines::Stop() {
  const std::lock_guard lock(mutex_);
  is_stopped_ = true;
  if (under_way_) under_way_->TryCancel();
  stopping_.notify_all();
}

}  // namespace aoisched
