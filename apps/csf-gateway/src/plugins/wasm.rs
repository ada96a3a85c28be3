//! A plugin from a WebAssembly file. Each call gets a new instance, with limits on its fuel and its
//! memory.

use super::{Plugin, Setup, Step};
use csf_core::Cause;
use csf_core::internal::text::cut;
use wasmi::{
    Caller, CompilationMode, Config, Engine, Error, Extern, Linker, Memory, Module, Store,
    StoreLimits, StoreLimitsBuilder, TrapCode,
};

pub(super) struct Wasm {
    module: Module,
    linker: Linker<StoreLimits>,
    fuel: u64,
    memory_mib: u64,
    limit: usize,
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

fn linker(engine: &Engine, params: Vec<(String, String)>) -> Result<Linker<StoreLimits>, Cause> {
    let mut linker = Linker::new(engine);
    linker.func_wrap(
        "csf",
        "fail",
        |caller: Caller<'_, StoreLimits>, start: u32, length: u32| -> Result<(), Error> {
            Err(Error::new(String::from_utf8_lossy(bytes_at(
                memory_of(&caller)?.data(&caller),
                start,
                length.min(1000),
            )?)))
        },
    )?;
    linker.func_wrap(
        "csf",
        "param",
        move |mut caller: Caller<'_, StoreLimits>,
              start: u32,
              length: u32,
              to: u32,
              room: u32|
              -> Result<i32, Error> {
            let memory = memory_of(&caller)?;
            let name = bytes_at(memory.data(&caller), start, length)?;
            let Some((_, value)) = params
                .iter()
                .find(|(known, _)| known.as_bytes().eq_ignore_ascii_case(name))
            else {
                return Ok(-1);
            };
            memory.write(
                &mut caller,
                to as usize,
                &value.as_bytes()[..value.len().min(room as usize)],
            )?;
            Ok(value.len() as i32)
        },
    )?;
    Ok(linker)
}

impl Wasm {
    pub(super) fn new(setup: &Setup<'_>) -> Result<Self, Cause> {
        let file = setup.params.required("module")?;
        let engine = Engine::new(
            Config::default()
                .consume_fuel(true)
                .compilation_mode(CompilationMode::Eager),
        );
        let plugin = Self {
            module: Module::new(&engine, setup.read(file)?).map_err(|error| {
                format!(
                    "{file} is no valid module: {}",
                    cut(&error.to_string(), 300)
                )
            })?,
            linker: linker(
                &engine,
                setup
                    .params()
                    .map(|(name, value)| (name.into(), value.into()))
                    .collect(),
            )?,
            fuel: setup.params.number("fuel", 1..=u64::MAX, 500_000_000)?,
            memory_mib: setup.params.number("memory_mib", 1..=2048, 64)?,
            limit: setup.max_payload(),
        };
        let started = plugin.start().and_then(|(store, instance, _)| {
            instance
                .get_typed_func::<u32, u32>(&store, "alloc")
                .map_err(|_| Error::new("it must export alloc(i32) -> i32"))
        });
        started.map_err(|error| plugin.explained(&error))?;
        Ok(plugin)
    }

    fn start(&self) -> Result<(Store<StoreLimits>, wasmi::Instance, Memory), Error> {
        let limits = StoreLimitsBuilder::new()
            .memory_size((self.memory_mib << 20) as usize)
            .memories(1)
            .tables(4)
            .table_elements(100_000);
        let mut store = Store::new(
            self.module.engine(),
            limits.trap_on_grow_failure(true).build(),
        );
        store.limiter(|limits| limits);
        store.set_fuel(self.fuel)?;
        let instance = self
            .linker
            .instantiate_and_start(&mut store, &self.module)?;
        let memory = instance
            .get_memory(&store, "memory")
            .ok_or_else(|| Error::new("it must export its memory as `memory`"))?;
        Ok((store, instance, memory))
    }

    fn call(&self, method: &str, payload: &[u8]) -> Result<Vec<u8>, Error> {
        let ((mut store, instance, memory), length) = (self.start()?, payload.len() as u32);
        let start = instance
            .get_typed_func::<u32, u32>(&store, "alloc")?
            .call(&mut store, length)?;
        memory.write(&mut store, start as usize, payload)?;
        let result = instance
            .get_typed_func::<(u32, u32), u64>(&store, method)?
            .call(&mut store, (start, length))?;
        // One byte past the limit is enough to be refused.
        let result = bytes_at(memory.data(&store), (result >> 32) as u32, result as u32)?;
        Ok(result[..result.len().min(self.limit + 1)].into())
    }

    fn explained(&self, error: &Error) -> Cause {
        match error.as_trap_code() {
            Some(TrapCode::OutOfFuel) => format!(
                "it has used up its fuel of {}; it may be in a loop",
                self.fuel
            )
            .into(),
            Some(TrapCode::GrowthOperationLimited) => {
                format!("it wants more than its {} MiB of memory", self.memory_mib).into()
            }
            _ => error.to_string().into(),
        }
    }
}

impl Plugin for Wasm {
    fn run(&self, step: &Step<'_>, payload: Vec<u8>) -> Result<Vec<u8>, Cause> {
        self.call(step.method, &payload)
            .map_err(|error| self.explained(&error))
    }

    fn has_method(&self, method: &str) -> bool {
        self.start().is_ok_and(|(store, instance, _)| {
            instance
                .get_typed_func::<(u32, u32), u64>(&store, method)
                .is_ok()
        })
    }
}
