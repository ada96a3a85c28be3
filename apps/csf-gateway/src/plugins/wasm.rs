//! The plugin `wasm`, which runs a WebAssembly module. Each call gets a new instance, with limits
//! on its fuel and its memory.

use super::{Plugin, Setup, Step};
use csf_core::Cause;
use csf_core::internal::text::truncate;
use wasmi::{
    Caller, CompilationMode, Config, Engine, Error, Extern, Instance, Linker, Memory, Module,
    Store, StoreLimits, StoreLimitsBuilder, TrapCode, TypedFunc,
};

const DEFAULT_FUEL: u64 = 500_000_000;
const DEFAULT_MEMORY_MIB: u64 = 64;
const MAX_MEMORY_MIB: u64 = 2048;
const MAX_FAILURE_MESSAGE_BYTES: u32 = 1000;

pub(super) struct Wasm {
    module: Module,
    linker: Linker<StoreLimits>,
    fuel: u64,
    memory_mib: u64,
    max_bytes: usize,
}

/// A started instance of the module.
struct Guest {
    store: Store<StoreLimits>,
    instance: Instance,
    memory: Memory,
}

impl Guest {
    /// Returns the export that takes a length, and gives the address of that many free bytes.
    fn alloc(&self) -> Result<TypedFunc<u32, u32>, Error> {
        self.instance.get_typed_func(&self.store, "alloc")
    }

    /// Returns an export that takes the address and the length of a payload. Its result has the
    /// address of the output in the upper 32 bits, and the length in the lower 32.
    fn method(&self, name: &str) -> Result<TypedFunc<(u32, u32), u64>, Error> {
        self.instance.get_typed_func(&self.store, name)
    }
}

fn bytes_at(memory: &[u8], start: u32, length: u32) -> Result<&[u8], Error> {
    memory
        .get(start as usize..)
        .and_then(|rest| rest.get(..length as usize))
        .ok_or_else(|| Error::new("it points outside its memory"))
}

fn memory_of(caller: &Caller<'_, StoreLimits>) -> Result<Memory, Error> {
    caller
        .get_export("memory")
        .and_then(Extern::into_memory)
        .ok_or_else(|| Error::new("it exports no memory"))
}

/// The import `csf.fail`, with which a module ends the call with an error message.
fn fail(caller: Caller<'_, StoreLimits>, start: u32, length: u32) -> Result<(), Error> {
    let memory = memory_of(&caller)?;
    let length = length.min(MAX_FAILURE_MESSAGE_BYTES);
    let message = bytes_at(memory.data(&caller), start, length)?;
    Err(Error::new(String::from_utf8_lossy(message)))
}

/// Creates a linker with the two functions that a module can import.
fn linker(engine: &Engine, setup: &Setup<'_>) -> Result<Linker<StoreLimits>, Cause> {
    let params: Vec<(String, String)> = setup
        .params()
        .map(|(name, value)| (name.into(), value.into()))
        .collect();
    // The import `csf.param` copies as much of a parameter's value as fits into the module's
    // buffer. It returns the full length of the value, or -1 if there is no such parameter.
    let param = move |mut caller: Caller<'_, StoreLimits>,
                      name_start: u32,
                      name_length: u32,
                      buffer_start: u32,
                      buffer_length: u32|
          -> Result<i32, Error> {
        let memory = memory_of(&caller)?;
        let wanted = bytes_at(memory.data(&caller), name_start, name_length)?;
        let found = params
            .iter()
            .find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(wanted));
        let Some((_, value)) = found else {
            return Ok(-1);
        };
        let copied = &value.as_bytes()[..value.len().min(buffer_length as usize)];
        memory.write(&mut caller, buffer_start as usize, copied)?;
        Ok(value.len() as i32)
    };
    let mut linker = Linker::new(engine);
    linker.func_wrap("csf", "fail", fail)?;
    linker.func_wrap("csf", "param", param)?;
    Ok(linker)
}

impl Wasm {
    pub(super) fn new(setup: &Setup<'_>) -> Result<Self, Cause> {
        let file = setup.params.required("module")?;
        let mut config = Config::default();
        config.consume_fuel(true);
        config.compilation_mode(CompilationMode::Eager);
        let engine = Engine::new(&config);
        let module = Module::new(&engine, setup.read(file)?).map_err(|error| {
            let error = error.to_string();
            format!("{file} is no valid module: {}", truncate(&error, 300))
        })?;
        let linker = linker(&engine, setup)?;
        let fuel = setup.params.number("fuel", 1..=u64::MAX)?;
        let memory_mib = setup.params.number("memory_mib", 1..=MAX_MEMORY_MIB)?;
        let plugin = Self {
            module,
            linker,
            fuel: fuel.unwrap_or(DEFAULT_FUEL),
            memory_mib: memory_mib.unwrap_or(DEFAULT_MEMORY_MIB),
            max_bytes: setup.max_payload(),
        };
        // A trial instance reveals missing imports and exports at setup, before any payload.
        let guest = plugin.start().map_err(|error| plugin.explain(&error))?;
        if guest.alloc().is_err() {
            return Err("it must export alloc(i32) -> i32".into());
        }
        Ok(plugin)
    }

    fn start(&self) -> Result<Guest, Error> {
        let limits = StoreLimitsBuilder::new()
            .memory_size((self.memory_mib << 20) as usize)
            .memories(1)
            .tables(4)
            .table_elements(100_000)
            .trap_on_grow_failure(true)
            .build();
        let mut store = Store::new(self.module.engine(), limits);
        store.limiter(|limits| limits);
        store.set_fuel(self.fuel)?;
        let instance = self
            .linker
            .instantiate_and_start(&mut store, &self.module)?;
        let memory = instance
            .get_memory(&store, "memory")
            .ok_or_else(|| Error::new("it must export its memory as `memory`"))?;
        Ok(Guest {
            store,
            instance,
            memory,
        })
    }

    fn call(&self, method: &str, payload: &[u8]) -> Result<Vec<u8>, Error> {
        let mut guest = self.start()?;
        let memory = guest.memory;
        let length = payload.len() as u32;
        let start = guest.alloc()?.call(&mut guest.store, length)?;
        memory.write(&mut guest.store, start as usize, payload)?;
        let method = guest.method(method)?;
        let packed = method.call(&mut guest.store, (start, length))?;
        let output_start = (packed >> 32) as u32;
        let output_length = packed as u32;
        let output = bytes_at(memory.data(&guest.store), output_start, output_length)?;
        // One byte past the limit is enough for the caller to refuse the output.
        Ok(output[..output.len().min(self.max_bytes + 1)].into())
    }

    /// Turns an error into a message, which names the limit if the module has reached one.
    fn explain(&self, error: &Error) -> Cause {
        let message = match error.as_trap_code() {
            Some(TrapCode::OutOfFuel) => {
                let fuel = self.fuel;
                format!("it has used up its fuel of {fuel}; it may be in a loop")
            }
            Some(TrapCode::GrowthOperationLimited) => {
                format!("it wants more than its {} MiB of memory", self.memory_mib)
            }
            _ => error.to_string(),
        };
        message.into()
    }
}

impl Plugin for Wasm {
    fn run(&self, step: &Step<'_>, payload: Vec<u8>) -> Result<Vec<u8>, Cause> {
        self.call(step.method, &payload)
            .map_err(|error| self.explain(&error))
    }

    fn has_method(&self, method: &str) -> bool {
        self.start().is_ok_and(|guest| guest.method(method).is_ok())
    }
}
