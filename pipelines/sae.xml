<?xml version="1.0" ?>
<!-- Runs the pipeline every night with Windows' Task Scheduler. Change the folder and the time. -->
<Task version="1.2" xmlns="http://schemas.microsoft.com/windows/2004/02/mit/task">
  <RegistrationInfo>
    <Description>Nightly poverty map</Description>
  </RegistrationInfo>
  <Triggers>
    <CalendarTrigger>
      <StartBoundary>2026-01-01T02:30:00</StartBoundary>
      <ScheduleByDay>
        <DaysInterval>1</DaysInterval>
      </ScheduleByDay>
    </CalendarTrigger>
  </Triggers>
  <Principals>
    <Principal id="Office">
      <!-- Only with a stored password can a task reach a share while nobody is signed in. -->
      <LogonType>Password</LogonType>
      <RunLevel>LeastPrivilege</RunLevel>
    </Principal>
  </Principals>
  <Settings>
    <MultipleInstancesPolicy>IgnoreNew</MultipleInstancesPolicy>
    <DisallowStartIfOnBatteries>false</DisallowStartIfOnBatteries>
    <StopIfGoingOnBatteries>false</StopIfGoingOnBatteries>
    <StartWhenAvailable>true</StartWhenAvailable>
    <ExecutionTimeLimit>PT6H</ExecutionTimeLimit>
  </Settings>
  <Actions Context="Office">
    <Exec>
      <Command>cmd.exe</Command>
      <Arguments>/c .venv\Scripts\sae.exe run pipeline.toml --json --log-format json --memory-limit 4GB &gt;&gt;outcomes.jsonl 2&gt;&gt;log.jsonl</Arguments>
      <!-- A local folder: cmd.exe cannot start in a network path. -->
      <WorkingDirectory>C:\poverty</WorkingDirectory>
    </Exec>
  </Actions>
</Task>
