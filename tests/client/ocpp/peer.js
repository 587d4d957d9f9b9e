// Chargers by remote control: ocpp-rpc in strict mode, which shares no code with the bridge.
// Each TCP connection to the printed port is one charger, and speaks JSON lines.
const net = require("node:net");
const readline = require("node:readline");
const { RPCClient, NOREPLY, createRPCError } = require("ocpp-rpc");

function control(socket) {
  let client;
  let answers = {};
  const say = (kind, value) => socket.write(JSON.stringify([kind, value]) + "\n");

  const commands = {
    async connect(options) {
      client = new RPCClient({ ...options, strictMode: true, reconnect: false });
      client.on("strictValidationFailure", ({ error }) => say("fault", error.message));
      client.on("badMessage", ({ error }) => say("fault", error.message));
      client.on("close", () => say("call", ["closed", {}]));
      // Told only once answered, so that a test can count on the answer being under way.
      client.handle(({ method, params }) => {
        const answer = answers[method] ?? "NotImplemented";
        setImmediate(say, "call", [method, params]);
        if (answer === "silence") return NOREPLY;
        if (typeof answer === "string") throw createRPCError(answer);
        return answer;
      });
      await client.connect();
    },
    answer: (more) => Object.assign(answers, more),
    call: ([method, params]) => client.call(method, params),
    drop: () => client.close({ force: true }),
  };

  readline.createInterface({ input: socket }).on("error", () => {}).on("line", async (line) => {
    const [name, argument] = JSON.parse(line);
    try {
      const result = await commands[name](argument);
      say("done", { result: name === "call" ? result : null });
    } catch (error) {
      say("done", { error: String(error.rpcErrorCode ?? error.code ?? error.message) });
    }
  });
  socket.on("error", () => {}).on("close", () => client?.close({ force: true }));
}

const server = net.createServer({ noDelay: true }, control);
server.listen(0, "127.0.0.1", () => console.log(server.address().port));
process.stdin.on("end", () => process.exit()).resume();
