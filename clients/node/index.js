// A client for offbeat.v1. All that it knows of the protocol is in inference.proto.

import { fileURLToPath } from "node:url";
import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";

const PROTO = fileURLToPath(new URL("../../proto/offbeat/v1/inference.proto", import.meta.url));
const CHANNEL_OPTIONS = { "grpc.max_receive_message_length": -1, "grpc.keepalive_time_ms": 20_000 };

/** `reason` is the server's, such as "unknown-model", or "unavailable" if no server answered. */
export class OffbeatError extends Error {
  constructor(message, reason, code) {
    super(message);
    Object.assign(this, { name: "OffbeatError", reason, code });
  }
}

function fromStatus(error) {
  const [reason] = error.metadata?.get("offbeat-error") ?? [];
  const fallback = error.code === grpc.status.UNAVAILABLE ? "unavailable" : "failed";
  return new OffbeatError(error.details ?? error.message, reason ?? fallback, error.code);
}

/** Rows of numbers as the `channels` and `samples` of a message. A null is a missing value. */
function pack(rows, channels) {
  const samples = Buffer.alloc(4 * rows.length * channels);
  rows.forEach((row, at) => {
    if (row?.length !== channels) {
      throw new OffbeatError(`sample ${at} must be an array of ${channels} numbers`, "bad-input");
    }
    for (let channel = 0; channel < channels; channel++) {
      samples.writeFloatLE(row[channel] ?? NaN, 4 * (at * channels + channel));
    }
  });
  return { channels, samples };
}

/** One object for each sample. */
function unpack(verdicts, model, statuses) {
  const { classes } = model;
  return Array.from(verdicts.status, (status, at) => {
    const verdict = {
      sample: verdicts.offset + at,
      status: statuses.get(status),
      anomaly: statuses.get(status) === "ANOMALY",
      label: classes[verdicts.label.readInt32LE(4 * at)] ?? null,
      score: verdicts.score.readFloatLE(4 * at),
      pValue: verdicts.pValue.readFloatLE(4 * at),
    };
    if (verdicts.posteriors.length) {
      verdict.posteriors = classes.map((_, k) => verdicts.posteriors.readFloatLE(4 * (at * classes.length + k)));
    }
    return verdict;
  });
}

/** tls: true, or { ca, certificate, key } as Buffers. proto: the path of inference.proto. */
export function connect(address = "127.0.0.1:50051", { token, tls, proto = PROTO } = {}) {
  const definition = protoLoader.loadSync(proto, { longs: Number, defaults: true });
  const { InferenceService, Status } = grpc.loadPackageDefinition(definition).offbeat.v1;
  const credentials = tls
    ? grpc.credentials.createSsl(tls.ca, tls.key, tls.certificate)
    : grpc.credentials.createInsecure();
  const metadata = new grpc.Metadata();
  if (token) metadata.set("authorization", `Bearer ${token}`);
  const statuses = new Map(Status.type.value.map(({ name, number }) => [number, name.replace("STATUS_", "")]));
  return new Client(new InferenceService(address, credentials, CHANNEL_OPTIONS), metadata, statuses);
}

class Client {
  #stub;
  #metadata;
  #statuses;

  constructor(stub, metadata, statuses) {
    this.#stub = stub;
    this.#metadata = metadata;
    this.#statuses = statuses;
  }

  /** Every version of every model. */
  async models() {
    return (await this.#call("ListModels", {})).models;
  }

  /** The verdicts of a whole recording. `query` holds further fields of the Query message. */
  async classify(model, rows, query = {}) {
    const request = { query: { model, ...query }, ...pack(rows, rows[0]?.length ?? 0) };
    const response = await this.#call("Classify", request);
    return unpack(response.verdicts, response.model, this.#statuses);
  }

  /** Opens a stream, fresh or from a checkpoint. */
  async stream(model, { checkpoint, ...query } = {}) {
    const stream = new Stream(this.#stub.Stream(this.#metadata), this.#statuses);
    await stream.open({ query: { model, ...query }, checkpoint });
    return stream;
  }

  close() {
    this.#stub.close();
  }

  #call(method, request) {
    return new Promise((resolve, reject) => {
      this.#stub[method](request, this.#metadata, (error, response) =>
        error ? reject(fromStatus(error)) : resolve(response),
      );
    });
  }
}

/** Calls need not wait for each other: the server answers in order. After a failure, all of them reject. */
class Stream {
  model;
  /** How many samples have been sent, those before the checkpoint included. */
  offset = 0;
  /** Called with each episode: once when it is confirmed, and once when it has ended. */
  onEpisode = () => {};
  /** The newest that the server has sent, asked or not. */
  latestCheckpoint;
  #call;
  #statuses;
  #waiting = [];
  #failure = null;

  constructor(call, statuses) {
    this.#call = call;
    this.#statuses = statuses;
    call.on("data", (response) => {
      if (response.checkpoint) this.latestCheckpoint = response.checkpoint.state;
      // A farewell answers no request, and the call fails with the reason "moved" right after it.
      if (!response.farewell) this.#waiting.shift()?.resolve(response);
    });
    call.on("error", (error) => this.#fail(fromStatus(error)));
    call.on("end", () => this.#fail(new OffbeatError("the server ended the stream", "unavailable")));
  }

  async open(open) {
    ({ model: this.model, offset: this.offset } = (await this.#ask({ open })).opened);
  }

  /** One verdict for each of the next samples. */
  async push(rows) {
    const chunk = { offset: this.offset, ...pack(rows, this.model.channels.length) };
    return unpack(await this.#advance({ chunk }, rows.length), this.model, this.#statuses);
  }

  /** Declares that `count` samples were lost. */
  async skip(count) {
    if (!Number.isInteger(count) || count < 0 || count >= 2 ** 32) {
      throw new OffbeatError("a gap is a whole number of samples below 2^32", "bad-input");
    }
    await this.#advance({ gap: { offset: this.offset, count } }, count);
  }

  /** All that a later stream needs to go on from here. */
  async checkpoint() {
    return (await this.#ask({ takeCheckpoint: {} })).checkpoint.state;
  }

  /** Calls that are under way are still answered. */
  close() {
    this.#failure ??= new OffbeatError("the stream is closed", "bad-input");
    this.#call.end();
  }

  async #advance(request, count) {
    this.offset += count;
    const { verdicts } = await this.#ask(request);
    verdicts.episodes.forEach((episode) => this.onEpisode(episode));
    return verdicts;
  }

  #ask(request) {
    if (this.#failure) return Promise.reject(this.#failure);
    return new Promise((resolve, reject) => {
      this.#waiting.push({ resolve, reject });
      this.#call.write(request);
    });
  }

  #fail(error) {
    this.#failure ??= error;
    for (const { reject } of this.#waiting.splice(0)) reject(error);
  }
}
